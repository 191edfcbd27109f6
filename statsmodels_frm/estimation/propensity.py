"""The effect on the covariance of having estimated the weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import Floats, Ints
from ..engine.sums import UnitSums


@dataclass
class Propensity:
    """A fitted binary model; a subject weighs 1 / P(its observed class).

    It may have subjects that are in no pair, such as those who dropped out.
    """

    scores: Floats  # (subjects of the binary model, k)
    information: Floats  # (k, k)
    rows: Ints  # the row of `scores` for each subject of the design
    units: Ints  # the unit of each row; numbers past the design's units are new ones


def account_for(
    propensity: Propensity, by_subject: Floats, units: UnitSums
) -> UnitSums:
    """Add to each unit's score its effect through the weights.

    The derivative of a log weight is minus the subject's score in the binary model,
    so that of the estimating equation comes from the scores `by_subject`.
    """
    derivative = -propensity.scores[propensity.rows].T @ by_subject
    scale = np.sqrt(np.diag(propensity.information))[:, None]
    slopes = np.linalg.solve(
        propensity.information / scale / scale.T, derivative / scale
    )
    added = max(propensity.units.max() + 1 - len(units.score), 0)
    score = np.pad(units.score, ((0, added), (0, 0)))
    np.add.at(score, propensity.units, propensity.scores @ (slopes / scale))
    bread = np.pad(units.bread, ((0, added), (0, 0), (0, 0)))
    return UnitSums(score, bread, units.cell_outer, units.cells)
