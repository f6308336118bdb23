"""Polynomials and splines: codings that make several columns of one, and their recipes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.design._summaries import Quadrature, Tally
from rowsift.errors import InputError


@dataclass(frozen=True)
class Powers:
    """The powers 1 to ``degree``."""

    degree: int

    @property
    def width(self) -> int:
        return self.degree

    def __call__(self, x: Floats) -> list[Floats]:
        return [x**power for power in range(1, self.degree + 1)]


@dataclass(frozen=True)
class Polynomials:
    """``scale`` times p[1], p[2], ... of a three-term recurrence that starts from p[0] = 1.

    It is ``norms[k] p[k + 1] = (x - shifts[k]) p[k] - norms[k - 1] p[k - 1]``.
    """

    shifts: tuple[float, ...]
    norms: tuple[float, ...]
    scale: float

    @property
    def width(self) -> int:
        return len(self.norms)

    def __call__(self, x: Floats) -> list[Floats]:
        columns: list[Any] = [0.0, self.scale]
        for shift, norm, before in zip(self.shifts, self.norms, (0.0, *self.norms), strict=False):
            columns.append(((x - shift) * columns[-1] - before * columns[-2]) / norm)
        return columns[2:]


@dataclass(frozen=True)
class BSplines:
    """The B-splines on these knots, the two boundaries included, without the first unless ``all``.

    Beyond a boundary they continue as polynomials, as in R.
    """

    knots: tuple[float, ...]
    degree: int
    all: bool

    @property
    def width(self) -> int:
        return len(self.knots) + self.degree - 2 + self.all

    def __call__(self, x: Floats) -> list[Floats]:
        from scipy.interpolate import BSpline

        # An inner knot on a boundary makes a spline that is zero everywhere.
        low, *inner, high = self.knots
        inside = [knot for knot in inner if low < knot < high]
        knots = [low] * (self.degree + 1) + inside + [high] * (self.degree + 1)
        mix = np.eye(len(knots) - self.degree - 1, self.width + (not self.all), inner.count(low))
        return list(BSpline(knots, mix[:, int(not self.all) :], self.degree)(x).T)


@dataclass(frozen=True)
class NaturalSplines:
    """Natural cubic splines, each given by its ``values`` at the knots; linear beyond them."""

    knots: tuple[float, ...]
    values: tuple[tuple[float, ...], ...]

    @property
    def width(self) -> int:
        return len(self.values)

    def __call__(self, x: Floats) -> list[Floats]:
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(self.knots, np.transpose(self.values), bc_type="natural")
        inside = np.clip(x, self.knots[0], self.knots[-1])
        columns = spline(inside)
        beyond = np.flatnonzero(x != inside)
        columns[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], 1)
        return list(columns.T)


Basis = Powers | Polynomials | BSplines | NaturalSplines


def counted_values(x: Floats, has_weight: Flags | None) -> Floats:
    """Leave out the rows that have no weight, so that a fit is the one without them."""
    return x if has_weight is None else x[has_weight]


@dataclass(frozen=True)
class FindPolynomials:
    """The recipe for R's ``poly``: columns that are orthonormal, and orthogonal to a constant."""

    degree: int

    def summarise(self, x: Floats, has_weight: Flags | None) -> Quadrature:
        return Quadrature.of(counted_values(x, has_weight), self.degree + 1)

    def finish(self, rule: Quadrature, name: str) -> Polynomials:
        if len(rule.nodes) <= self.degree:
            raise InputError(
                f"{name} needs {self.degree + 1} distinct values, but there are only "
                f"{len(rule.nodes)}. Lower the degree."
            )
        shifts, norms = rule.recurrence()
        scale = float(rule.weights.sum() ** -0.5)
        return Polynomials(tuple(shifts[:-1].tolist()), tuple(norms.tolist()), scale)


@dataclass(frozen=True)
class Knots:
    """What a formula says of a spline's knots. The rest comes from the data."""

    n_inner: int
    inner: tuple[float, ...] | None = None
    lower: float | None = None
    upper: float | None = None

    @property
    def levels(self) -> Floats:
        """The quantiles at which all knots stand by default."""
        return np.linspace(0, 1, self.n_inner + 2)

    def within(self, x: Floats) -> Any:
        """Flag the values that lie within the bounds."""
        lower = -np.inf if self.lower is None else self.lower
        return (x >= lower) & (x <= (np.inf if self.upper is None else self.upper))

    def placed(self, tally: Tally, name: str) -> tuple[float, ...]:
        """Return all knots, ascending."""
        if not len(tally.merged[0]):
            raise InputError(f"{name} has no values within its bounds. Widen them.")
        low, *inner, high = tally.quantiles(self.levels).tolist()
        low = low if self.lower is None else self.lower
        high = high if self.upper is None else self.upper
        inner = inner if self.inner is None else sorted(self.inner)
        if low == high:
            raise InputError(f"{name} needs values that differ, but all are {low:g}. Leave it out.")
        if inner and not low <= inner[0] <= inner[-1] <= high:
            raise InputError(f"The knots of {name} must lie between {low:g} and {high:g}.")
        return (low, *inner, high)


@dataclass(frozen=True)
class FindBSplines:
    """The recipe for ``bs``, with knots at exact quantiles.

    Where there are too many distinct values to keep, the first pass only finds ``brackets``
    around the quantiles, and a second one keeps the values in those.
    """

    knots: Knots
    degree: int
    all: bool
    brackets: tuple[Floats, Floats] | None = field(default=None, compare=False)

    def summarise(self, x: Floats, has_weight: Flags | None) -> Tally:
        x = counted_values(x, has_weight)
        x = x[self.knots.within(x)]
        if self.brackets is None:
            return Tally.of(x, may_thin=True)
        lows, highs = self.brackets  # Raising a value to the next bracket changes no rank in one.
        return Tally.of(np.maximum(x, lows[np.searchsorted(highs[:-1], x)]))

    def finish(self, tally: Tally, name: str) -> BSplines | FindBSplines:
        if tally.slack and self.knots.inner is None:
            return replace(self, brackets=tally.brackets(self.knots.levels))
        return BSplines(self.knots.placed(tally, name), self.degree, self.all)


@dataclass(frozen=True)
class FindNaturalSplines:
    """The recipe for mgcv's ``cr``, with knots at quantiles of the distinct values."""

    knots: Knots
    is_centred: bool

    def summarise(self, x: Floats, has_weight: Flags | None) -> Tally:
        needs_only_range = self.knots.inner is not None and not self.is_centred
        return Tally.of(counted_values(x, has_weight), may_thin=needs_only_range)

    def finish(self, tally: Tally, name: str) -> NaturalSplines:
        values, counts = tally.merged
        inside = values[self.knots.within(values)]
        knots = self.knots.placed(Tally([(inside, np.ones(len(inside), np.int64))]), name)
        if len(set(knots)) < len(knots):
            raise InputError(f"{name} has knots that coincide. Give it fewer.")
        mix = np.eye(len(knots))
        if self.is_centred:
            cardinal = [NaturalSplines(knots, (tuple(row),)) for row in mix]
            sums = np.array([[counts @ spline(values)[0]] for spline in cardinal])
            mix = np.linalg.qr(sums, mode="complete")[0].T[1:]
        return NaturalSplines(knots, tuple(map(tuple, mix.tolist())))


def depends_on_rows(recipe: Any) -> bool:
    """Tell whether a coding is the recipe for a basis that other rows would make differently."""
    if not isinstance(recipe, FindBSplines | FindNaturalSplines):
        return isinstance(recipe, FindPolynomials)
    knots, is_centred = recipe.knots, isinstance(recipe, FindNaturalSplines) and recipe.is_centred
    return (
        is_centred or None in (knots.lower, knots.upper) or bool(knots.n_inner and not knots.inner)
    )
