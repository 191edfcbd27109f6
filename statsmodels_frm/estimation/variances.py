"""Working variances that are estimated from the residuals.

Each solves the Gaussian pseudo-likelihood equation for its parameters,
sum (r^2 / V - 1) dlog V = 0, which is least squares of r^2 on V with weights
1 / V^2. One call of `update` is one pass over the pairs.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from statsmodels.genmod import families

from .._messages import check_option
from .._typing import Floats
from ..engine.family import Curve, MeanVariance, Variance
from ..engine.job import Tile

# Applies a function to every tile at the current estimate; lists the results.
MapTiles = Callable[[Callable[[Tile], Any]], list[Any]]

_LARGEST_POWER = 10.0


class FixedVariance:
    """A variance known up to its scale, which the final pass gives."""

    adapts = False
    unit_scale = False

    def __init__(self, start: Variance, label: str) -> None:
        self.start = start
        self.label = label

    def update(self, family: MeanVariance, tiles: MapTiles) -> tuple[Variance, float]:
        """The next variance, and how far it moved on the log scale."""
        raise NotImplementedError

    def params(self, family: MeanVariance, scale: float) -> dict[str, float]:
        return {} if self.unit_scale else {"tau2": scale}


def _negbin_moments(family: MeanVariance, tile: Tile) -> Floats:
    mu = family.mean(tile.eta)
    precision = tile.weight / (1 + family.variance.parameter * mu) ** 2
    excess = (tile.y - mu) ** 2 - mu
    return np.array([precision @ excess, precision @ mu**2, tile.weight.sum()])


class NegativeBinomialVariance(FixedVariance):
    """mu (1 + zeta mu), with zeta held at 0 for under-dispersed data."""

    adapts = unit_scale = True

    def update(self, family: MeanVariance, tiles: MapTiles) -> tuple[Variance, float]:
        excess, size, weight = np.sum(tiles(partial(_negbin_moments, family)), axis=0)
        zeta = max(float(excess / size), 0.0)
        moved = abs(zeta - family.variance.parameter) * np.sqrt(size / weight)
        return Variance("negbin", zeta), moved

    def params(self, family: MeanVariance, scale: float) -> dict[str, float]:
        return {"zeta": family.variance.parameter}


def _power_moments(family: MeanVariance, tile: Tile) -> Floats:
    mu = family.mean(tile.eta)
    log_mu = np.log(mu)
    ratio = (tile.y - mu) ** 2 * np.exp(-family.variance.parameter * log_mu)
    powers = np.array([np.ones_like(mu), log_mu, log_mu**2])
    return np.array([powers @ tile.weight, powers @ (tile.weight * ratio)])


class PowerVariance(FixedVariance):
    """tau2 mu^k."""

    adapts = True

    def update(self, family: MeanVariance, tiles: MapTiles) -> tuple[Variance, float]:
        plain, tilted = np.sum(tiles(partial(_power_moments, family)), axis=0)
        power = family.variance.parameter
        spread = plain[2] / plain[0] - (plain[1] / plain[0]) ** 2
        if spread < 1e-12 * (1 + plain[2] / plain[0]) or tilted[0] == 0:
            return family.variance, 0.0  # one mean, or no residuals: any power fits
        # Newton's step with tau2 profiled out.
        gap = tilted[1] / tilted[0] - plain[1] / plain[0]
        curvature = tilted[2] / tilted[0] - (tilted[1] / tilted[0]) ** 2
        reach = 1 / np.sqrt(spread)
        step = np.clip(gap / max(curvature, spread / 100), -reach, reach)
        new = float(np.clip(power + step, -_LARGEST_POWER, _LARGEST_POWER))
        return Variance("power", new), abs(new - power) / reach

    def params(self, family: MeanVariance, scale: float) -> dict[str, float]:
        return {"tau2": scale, "k": family.variance.parameter}


def _eta_range(tile: Tile) -> tuple[float, float]:
    return tile.eta.min(), tile.eta.max()


def _binned_squares(family: MeanVariance, grid: Curve, tile: Tile) -> Floats:
    """Weights and squared residuals, shared between the two nearest nodes so that
    they change smoothly with the estimate."""
    size = len(grid.log_variance)
    place = ((tile.eta - grid.first) / grid.step).clip(0, size - 1)
    node = place.astype(np.intp).clip(max=size - 2)
    share = place - node
    out = np.zeros((2, size))
    squares = tile.weight * (tile.y - family.mean(tile.eta)) ** 2
    for row, values in zip(out, (tile.weight, squares), strict=True):
        upper = np.bincount(node, values * share, size)
        row += np.bincount(node, values, size) - upper
        row[1:] += upper[:-1]
    return out.clip(min=0)


class SmoothVariance(FixedVariance):
    """exp of a penalised cubic spline in eta, fitted to the squared residuals."""

    adapts = True
    _NODES, _SPLINES, _PENALTY = 129, 10, 5.0

    def __init__(self, start: Variance, sample_size: float, centre: float | None):
        """`centre` is the eta about which an antisymmetric model must be even."""
        super().__init__(start, "auto")
        self._sample_size = sample_size
        self._centre = centre
        knots = np.arange(-3.0, self._SPLINES + 1) / (self._SPLINES - 3)
        places = np.linspace(0, 1, self._NODES)
        self._splines = BSpline.design_matrix(places, knots, 3).toarray()
        slopes, bends = (np.diff(np.eye(self._SPLINES), k, axis=0) for k in (1, 2))
        self._penalty = self._PENALTY * bends.T @ bends + 0.01 * slopes.T @ slopes

    def _grid(self, tiles: MapTiles) -> Curve:
        ends = np.array(tiles(_eta_range))
        middle = (ends.min() + ends.max()) / 2 if self._centre is None else self._centre
        half = 1.05 * np.abs(ends - middle).max()
        if half <= 1e-9 * abs(middle):
            half = abs(middle) or 1.0  # one mean only
        step = 2 * half / (self._NODES - 1)
        return Curve(middle - half, step, np.zeros(self._NODES))

    def _smooth(self, counts: Floats, squares: Floats) -> Floats:
        """A gamma regression with a log link, by damped Newton steps."""
        splines, penalty = self._splines, self._penalty

        def loss(coef: Floats) -> float:
            log_v = splines @ coef
            return counts @ log_v + squares @ np.exp(-log_v) + coef @ penalty @ coef / 2

        coef = np.zeros(self._SPLINES)
        for _ in range(200):
            ratio = squares * np.exp(-splines @ coef)
            gradient = splines.T @ (counts - ratio) + penalty @ coef
            step = np.linalg.solve((splines.T * ratio) @ splines + penalty, gradient)
            step /= max(1, np.abs(step).max() / 3)
            while np.abs(step).max() > 1e-4 and loss(coef - step) > loss(coef):
                step /= 2
            coef -= step
            if np.abs(step).max() < 1e-10:
                break
        return splines @ coef

    def update(self, family: MeanVariance, tiles: MapTiles) -> tuple[Variance, float]:
        grid = family.variance.curve or self._grid(tiles)
        binned = np.sum(tiles(partial(_binned_squares, family, grid)), axis=0)
        if self._centre is not None:
            binned = binned + binned[:, ::-1]
        counts, squares = binned * (self._sample_size / binned[0].sum())
        level = squares.sum() / counts.sum()
        if level == 0:
            return family.variance, 0.0
        # The floor keeps a stretch of exact fits from taking all the weight.
        log_v = self._smooth(counts, squares / level + 1e-10 * counts) + np.log(level)
        moved = np.sqrt(counts @ (log_v - grid.log_variance) ** 2 / counts.sum())
        return Variance("curve", curve=Curve(grid.first, grid.step, log_v)), moved

    def params(self, family: MeanVariance, scale: float) -> dict[str, float]:
        curve = family.variance.curve
        if curve is None:
            return {}
        at = np.linspace(3, self._NODES - 4, 5).round().astype(int)
        means, values = family.mean(curve.nodes[at]), np.exp(curve.log_variance[at])
        return {f"V({mu:.4g})": v for mu, v in sorted(zip(means, values, strict=True))}


NAMES = ("constant", "proportional", "negbin", "power", "auto")


def working_variance(
    choice: Any, family: Any, sample_size: float = 1, centre: float | None = None
) -> FixedVariance:
    """The working variance that the model's ``variance=`` and family ask for."""
    own = Variance.of(family.variance)
    if choice is None:
        fixed = FixedVariance(own, "family")
        counts = (families.Binomial, families.Poisson, families.NegativeBinomial)
        fixed.unit_scale = isinstance(family, counts)
        return fixed
    if isinstance(choice, type):
        raise ValueError(f"variance= takes an instance: write {choice.__name__}().")
    if callable(choice):
        label = getattr(choice, "__name__", type(choice).__name__)
        return FixedVariance(Variance.of(choice), label)
    name = check_option("variance", choice, NAMES)
    if name == "negbin":
        return NegativeBinomialVariance(Variance("negbin", 0.0), name)
    if name == "power":
        return PowerVariance(Variance("power", 1.0), name)
    if name == "auto":
        return SmoothVariance(own, sample_size, centre)
    return FixedVariance(Variance.power(float(name == "proportional")), name)
