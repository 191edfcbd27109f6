"""Turns the error of each kernel into a bound on the error of the fit."""

from __future__ import annotations

import numpy as np

from ..._typing import Floats
from .chebyshev import Expansion
from .subjects import Subjects

_SINGULAR = 1e-14  # an eigenvalue of a correlation matrix that rounding hides


class ErrorBound:
    """For each block, bounds on the sums of e and of e d d' over its pairs.

    Here e is a pair's weight times the kernel's error, and d its design row.
    """

    def __init__(self, p: int) -> None:
        self._masses = [0.0]
        self._outers = [np.zeros((p, p))]

    def add(self, lower: Subjects, upper: Subjects, expansion: Expansion) -> None:
        mass_i, outer_i = _moments(lower, expansion.lower_error)
        mass_j, outer_j = _moments(upper, expansion.upper_error)
        self._masses.append(mass_i * mass_j)
        # (a - b)(a - b)' is at most 2 (a a' + b b').
        self._outers.append(2 * (mass_j * outer_i + mass_i * outer_j))

    def of_matrix(self, matrix: Floats) -> float:
        """The relative error of `matrix`, a sum of d d', in its worst direction."""
        return float(self._traces(matrix).sum())

    def of_score(self, score: Floats, bread: Floats, information: float) -> float:
        """The error that a Newton step would leave in eta, as a root mean square.

        Pairs count by their share of `information`, the sum of the bread's kernel.
        For a step longer than 1, the error is relative to the step.
        """
        traces = self._traces(bread)
        if np.isinf(traces).any():
            return np.inf
        error = np.sqrt(self._masses) @ np.sqrt(traces)
        if error == 0:
            return 0.0
        step = np.linalg.norm(_whitener(bread).T @ score)
        return float(error / (np.sqrt(max(information, 0.0)) + step))

    def _traces(self, matrix: Floats) -> Floats:
        outers = np.array(self._outers)
        if outers[:, np.diag(matrix) <= 0].any():
            return np.full(len(outers), np.inf)
        whitener = _whitener(matrix)
        return np.abs((outers @ whitener * whitener).sum(axis=(1, 2)))


def _moments(subjects: Subjects, error: Floats | float) -> tuple[float, Floats]:
    weights = subjects.weights * error
    outer = np.zeros((len(subjects.z),) * 2)
    for start in range(0, len(subjects), 8192):  # stays in the cache
        z = subjects.z[:, start : start + 8192]
        outer += (z * weights[start : start + 8192]) @ z.T
    return float(weights.sum()), outer


def _whitener(matrix: Floats) -> Floats:
    """W with W W' the inverse of `matrix`, which may be singular."""
    diagonal = np.diag(matrix)
    scale = np.where(diagonal > 0, diagonal, np.inf)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(scale * matrix * scale.T)
    return scale * vectors / np.sqrt(np.maximum(values, _SINGULAR))
