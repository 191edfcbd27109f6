"""The five covariances of the estimates, from the sums by unit.

With B the bread, G and H the units' scores and breads, S1 = sum G G',
S2 the cells' outer products, P = B^-1 S2 B^-1 and n units:

hajek      n / (n - 1) B^-1 S1 B^-1
dyadic     B^-1 (S1 - S2) B^-1
jackknife  (n - 2) / n sum d d', with d = (B - H)^-1 G
robust     jackknife - P, its eigenvalues relative to P raised to at least 1
naive      scale B^-1

All is computed in coordinates where B is the identity, so neither the units of
the columns nor their offsets cost accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import Bools, Floats
from ..engine.sums import Sums, UnitSums

COV_TYPES = ("robust", "hajek", "dyadic", "jackknife", "naive")
LEAVE_ONE_OUT_TYPES = ("robust", "jackknife")

_FULL_LEVERAGE = 1 - 1e-8
_CELLS_PER_BATCH = 1 << 22


@dataclass
class Sandwich:
    """Every covariance of one fit. It holds no unit's data.

    The matrices are for coordinates theta, with params = basis @ theta.
    """

    basis: Floats  # (p, p)
    matrices: dict[str, Floats]  # by cov_type, and P as "pair"
    one_unit: Floats  # (p, k) orthonormal directions that rest on a single unit
    diverging: Floats  # (p, k) orthonormal directions with no finite estimate
    n_units: int
    cells: int

    def _touches(self, contrasts: Floats, directions: Floats) -> Bools:
        rows = contrasts @ self.basis
        along = np.linalg.norm(rows @ directions, axis=1)
        return along > 1e-6 * np.linalg.norm(rows, axis=1)

    def rests_on_one_unit(self, contrasts: Floats) -> Bools:
        """Which contrasts cannot be estimated once some one unit is left out."""
        return self._touches(contrasts, self.one_unit)

    def diverges(self, contrasts: Floats) -> Bools:
        """Which contrasts have no finite estimate."""
        return self._touches(contrasts, self.diverging)

    def cov(self, cov_type: str, contrasts: Floats | None = None) -> Floats:
        """The covariance of `contrasts` @ params; NaN where it is not estimable."""
        if contrasts is None:
            contrasts = np.eye(len(self.basis))
        rows = contrasts @ self.basis
        cov = rows @ self.matrices[cov_type] @ rows.T
        cov = (cov + cov.T) / 2
        lost = self.diverges(contrasts)
        if cov_type in LEAVE_ONE_OUT_TYPES:
            lost |= self.rests_on_one_unit(contrasts)
        cov[lost] = cov[:, lost] = np.nan
        return cov

    def df(self, cov_type: str, contrasts: Floats) -> Floats:
        """Degrees of freedom of the t reference, for each contrast."""
        return np.full(len(contrasts), self.n_units - 1.0)

    def joint_df(self, cov_type: str, contrasts: Floats) -> tuple[float, float]:
        """(factor, df): factor * Wald / q is referred to F(q, df)."""
        return 1.0, self.n_units - 1.0


@dataclass
class UnitInfluence:
    """Each unit's effect on the estimates, on the scale of the parameters."""

    first_order: Floats  # (n, p) B^-1 G
    leave_out: Floats  # (n, p) the estimate minus the one-step estimate without it


def whitener(bread: Floats) -> Floats:
    """R with R' B R = I. Raises LinAlgError unless B is positive definite."""
    diagonal = np.diag(bread)
    if not (np.isfinite(bread).all() and (diagonal > 0).all()):
        raise np.linalg.LinAlgError("The bread is not positive definite.")
    scale = 1 / np.sqrt(diagonal)
    factor = np.linalg.cholesky(bread * scale * scale[:, None])
    return scale[:, None] * np.linalg.inv(factor).T


def leave_one_out(units: UnitSums, root: Floats) -> tuple[Floats, Floats]:
    """(B - H)^-1 G for each unit, and the directions where B - H is singular.

    Both are in the coordinates of `root`, the whitener of B.
    """
    n, p = units.score.shape
    steps = units.score @ root
    lost = np.zeros((p, p))
    batch = max(1, _CELLS_PER_BATCH // (p * p))
    for start in range(0, n, batch):
        step = steps[start : start + batch]
        leverage = root.T @ units.bread[start : start + batch] @ root
        # The Frobenius norm bounds the eigenvalues, and spares most units eigh.
        risky = np.einsum("gab,gab->g", leverage, leverage) > 0.9
        if risky.any():
            values, vectors = np.linalg.eigh(leverage[risky])
            singular = (values > _FULL_LEVERAGE) & (values < 2 - _FULL_LEVERAGE)
            along = np.einsum("gab,ga->gb", vectors, step[risky])
            along /= np.where(singular, np.inf, 1 - values)
            step[risky] = np.einsum("gab,gb->ga", vectors, along)
            null = vectors.transpose(0, 2, 1)[singular]
            lost += null.T @ null
            leverage[risky] = 0
        step[:] = np.linalg.solve(np.eye(p) - leverage, step[..., None])[..., 0]
    values, vectors = np.linalg.eigh(lost)
    return steps, vectors[:, values > 1e-8]


def floor_at(cov: Floats, floor: Floats, excluded: Floats) -> Floats:
    """`cov` with its eigenvalues relative to `floor` raised to at least 1.

    Directions in `excluded` take no part. `floor` may be singular: the two are
    diagonalised together in the metric of cov + 2 floor, which the caller knows
    to be positive semi-definite.
    """
    if excluded.size:
        keep = np.eye(len(cov)) - excluded @ excluded.T
        cov, floor = keep @ cov @ keep, keep @ floor @ keep
    values, vectors = np.linalg.eigh(cov + 2 * floor)
    seen = values > 1e-14 * max(values[-1], 0)
    values, vectors = values[seen], vectors[:, seen]
    inward = vectors / np.sqrt(values)
    shortfall, rotation = np.linalg.eigh(inward.T @ (floor - cov) @ inward)
    outward = (vectors * np.sqrt(values)) @ rotation
    return cov + (outward * np.maximum(shortfall, 0)) @ outward.T


def pair_sandwich(
    sums: Sums, basis: Floats, scale: float, n_units: int | None = None
) -> tuple[Sandwich, UnitInfluence]:
    """The covariances of a model on pairs, whose params are basis @ solution.

    `n_units` counts the units with rows, if `sums` lists others too.
    """
    units = sums.units
    assert units is not None
    n = n_units or len(units.score)
    root = whitener(sums.bread)
    scores = units.score @ root
    steps, one_unit = leave_one_out(units, root)
    if n < 3:
        one_unit = np.eye(len(root))  # with one left out, one unit remains
    outer = scores.T @ scores
    pair = root.T @ units.cell_outer @ root
    jackknife = (n - 2) / n * steps.T @ steps
    matrices = {
        "robust": floor_at(jackknife - pair, pair, one_unit),
        "hajek": n / (n - 1) * outer,
        "dyadic": outer - pair,
        "jackknife": jackknife,
        "naive": scale * np.eye(len(root)),
        "pair": pair,
    }
    basis = basis @ root
    nowhere = np.zeros((len(root), 0))
    return (
        Sandwich(basis, matrices, one_unit, nowhere, n, units.cells),
        UnitInfluence(scores @ basis.T, steps @ basis.T),
    )
