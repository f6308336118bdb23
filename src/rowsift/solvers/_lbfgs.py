"""The memory of L-BFGS, over any preconditioner (Nocedal and Wright, 2006, Algorithm 7.4)."""

from collections import deque

from rowsift._typing import Floats
from rowsift.linalg import Cholesky

_MEMORY = 20  # Pairs; they cost nothing beside a pass.


class InverseHessian:
    """A factored guess at a Hessian, corrected by how the gradient changed along recent steps."""

    def __init__(self, guess: Cholesky) -> None:
        self.guess = guess
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
        self._scale = 1.0

    def learn(self, step: Floats, gradient_change: Floats) -> None:
        """Take in one more step, unless rounding has hidden its curvature."""
        if (curvature := float(step @ gradient_change)) > 0:
            self._pairs.append((step, gradient_change, curvature))
            self._scale = curvature / float(gradient_change @ self.guess.solve(gradient_change))

    def __matmul__(self, vector: Floats) -> Floats:
        shares = []
        for step, change, curvature in reversed(self._pairs):
            shares.append(step @ vector / curvature)
            vector = vector - shares[-1] * change
        vector = self._scale * self.guess.solve(vector)
        for step, change, curvature in self._pairs:
            vector = vector + (shares.pop() - change @ vector / curvature) * step
        return vector
