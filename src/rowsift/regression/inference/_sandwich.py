"""The sandwich estimator of covariance, for losses that may bend sharply."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._order_statistics import weighted_quantile
from rowsift.regression._problem import Problem
from rowsift.rows import Block
from rowsift.solvers import median_abs

_TIED = "undefined, since so many residuals are zero that they have no density"


@dataclass(frozen=True)
class Setting:
    """A fit, back in its basis."""

    problem: Problem
    loss: Loss
    coef: Floats
    frequencies: bool  # Whether a weight counts repeated rows.
    n_observations: float
    total_loss: float

    @property
    def is_quantile(self) -> bool:
        return self.loss.quantile_level is not None


def sandwich(setting: Setting) -> tuple[Floats, Floats, str]:
    """Estimate the loss's expected curvature and its gradient's variance, and name the method.

    Where the loss bends sharply, its curvature is averaged over a window around each residual:
    Powell's (1991) kernel estimator in the case of a quantile.
    """
    problem, loss, coef = setting.problem, setting.loss, setting.coef
    basis, metric = problem.basis, problem.basis.metric
    window, n_observations = _window(setting), setting.n_observations
    if window is None:
        return np.full_like(basis.gram, np.nan), basis.gram, _TIED
    average_leverage = problem.rank / n_observations
    quantile = loss.quantile_level or 0.5
    # A quantile's score has a known variance, whatever the noise.
    known = quantile * (1 - quantile) * (4 if loss.power else 1)
    is_quantile, frequencies = setting.is_quantile, setting.frequencies

    def totals(block: Block) -> tuple[Floats, Floats, Floats, float]:
        own, t = loss._on(block), loss._argument(block, coef)
        repeats = 1.0 if frequencies else block.weights
        leverage = np.minimum(block.row_norms(metric) * repeats, 1.0)
        # A row of high leverage has few peers, so its window is that of a smaller table.
        reach = window * np.cbrt(np.maximum(leverage / average_leverage, 1.0))
        curvatures = block.weights * own._secant(t, reach)
        bread = block.gram(np.maximum(curvatures, 0.0))
        if (bent := curvatures < 0).any():
            bread -= block.take(bent).gram(-curvatures[bent])
        # The fit shrinks a residual by its leverage, and leaves a lone row none to learn from.
        squares, lone = own._derivative(t) ** 2, leverage > 1 - 1e-6
        variances = known if is_quantile else ~lone * squares / np.maximum(1 - leverage, 1e-6)
        meat = block.gram(block.weights * repeats * variances)
        lone_gram = block.take(lone).gram((block.weights * repeats)[lone] * (not is_quantile))
        return bread, meat, lone_gram, float(block.weights @ squares)

    bread, meat, lone_gram, total_square = problem.rows.reduce(totals)
    meat += lone_gram * total_square / basis.total_weight
    bread, rough = _filled_in(setting, bread, window)
    caveat = f", and only rough for {', '.join(rough)}, where no residual is near zero"
    return bread, meat, "sandwich" + caveat * bool(rough)


def _filled_in(setting: Setting, bread: Floats, window: float) -> tuple[Floats, list[str]]:
    """Add curvature in any directions that have no row in the window, and name their columns.

    A category of two distant rows is enough for that. There, each row's window reaches past zero.
    """
    loss, coef, basis = setting.loss, setting.coef, setting.problem.basis
    if not np.isfinite(bread).all() or loss.growth[0] < 1:
        return bread, []
    curvatures = np.linalg.eigvalsh(basis.whitener.T @ bread @ basis.whitener)
    if curvatures[0] > 1e-10 * curvatures[-1]:
        return bread, []

    def widened(block: Block) -> Floats:
        t = loss._argument(block, coef)
        secants = loss._on(block)._secant(t, np.maximum(2 * np.abs(t), window))
        return block.gram(block.weights * np.maximum(secants, 0.0))

    wide = basis.rows.reduce(widened)
    try:
        shares, directions = linalg.eigh(bread, wide)
    except (linalg.LinAlgError, ValueError):
        return bread, []
    flat = directions[:, shares < 1e-7]
    sizes = np.abs(basis.to_original @ flat) * basis.column_norms[:, None]
    columns = np.flatnonzero((sizes > 0.1 * sizes.max(axis=0)).any(axis=1))
    return bread + wide @ flat @ flat.T @ wide, [basis.rows.schema.names[j] for j in columns]


def _window(setting: Setting) -> float | None:
    """Return the half-width over which to average curvature, after Hall and Sheather (1988).

    Return None if it holds nothing but ties at the loss's sharp bend.
    """
    problem, loss = setting.problem, setting.loss
    if (loss.power or 0) > 2:
        return 0.0
    if problem.rows.n_rows > 50_000:
        pilot = problem.pilot(20_000)
        sample, counts = pilot.block, 1 / pilot.probabilities
    else:
        sample, counts = problem.whole, np.ones(problem.whole.n_rows)
    if setting.frequencies:
        counts = counts * sample.weights
    t = loss._argument(sample, setting.coef)
    held = _share_in_window(setting)
    window = weighted_quantile(np.abs(t), counts, held) * (1 + 1e-6)  # No row on its edge.
    typical = min(float(np.abs(t).mean()), median_abs(sample.y[sample.y != 0]))
    noise = 10 * problem.resolution(setting.coef) + 1e-9 * typical
    if loss.threshold is not None:
        bend = float(np.min(loss.threshold))
        if bend > max(window, noise):
            return 0.0 if loss.growth[0] >= 1 else window
    return window if window > noise else None


def _share_in_window(setting: Setting) -> float:
    level = setting.loss.quantile_level or 0.5
    score = special.ndtri(level)
    density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    share = np.cbrt(1.96**2 * 1.5 * density**2 / (2 * score**2 + 1) / setting.n_observations)
    share = min(share, min(level, 1 - level))
    # The window holds that share of the rows on each side, besides those that the fit touches.
    # The factor, set by simulation, widens it in the tails, where few rows make it noisy.
    touched = setting.problem.rank / setting.n_observations
    return float(min((1.6 + 2 * abs(level - 0.5)) * share + touched, 1.0))


def degrees_of_freedom(setting: Setting) -> float:
    """Return those of the t distribution that allows for the noise in the standard errors."""
    if setting.loss.of_margin:
        return np.inf
    residual = setting.n_observations - setting.problem.rank
    if not setting.is_quantile or residual <= 0:
        return residual
    # A density from a count of m rows is as noisy as a deviation with m / 2 degrees of freedom.
    return min(residual, max(_share_in_window(setting) * setting.n_observations / 2, 1.0))
