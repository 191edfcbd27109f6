"""Leaves out the pairs within groups.

Two samples of one person are alike, which lowers the mean of their cell by about as
much as the location effect's standard error, however many people there are.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._messages import warn
from .._typing import Array, Floats
from ..engine.census import take_census
from ..engine.design import Atom
from ..engine.direct import DirectSums
from ..engine.job import Tile
from ..engine.runner import Runner
from ..estimation.problem import Problem

if TYPE_CHECKING:
    from ..models.pair_results import PairResults


def _has_own_term(results: PairResults, params: Floats, group: Array) -> bool:
    """Whether the scores of the pairs within groups cancel, as a term makes them."""

    def scores(tile: Tile) -> Floats:
        own = group[tile.left] == group[tile.right]
        score = results._mean_variance.rows(tile.eta[own], tile.y[own], False)[0]
        return np.array([score, np.abs(score)]) @ tile.weight[own]

    total, size = np.sum(results._map_tiles(scores, params), axis=0)
    return bool(abs(total) <= 1e-5 * size)


def between_groups(results: PairResults) -> Problem | None:
    """The problem on the pairs between groups; None if the fit is to stand."""
    problem = results.model._pair_data.problem
    if problem.groups is None:
        return None
    design, group = problem.design, problem.groups.codes
    design = replace(
        design,
        atoms=[*design.atoms, Atom("unlike", group.astype(float))],
        weights=(*design.weights, len(design.atoms)),
        masked=True,
    )
    census = take_census(design)
    if census.rows in (0, problem.census.rows):
        return None
    plain = results._independence
    params = results.params if plain is None else plain.params
    basis = (results._sandwich if plain is None else plain.sandwich).basis
    with Runner() as runner:
        direct = DirectSums(design, runner, basis)
        sums = direct.sums(np.linalg.solve(basis, params), results._mean_variance)
    # In this basis all the pairs have unit information.
    if np.linalg.eigvalsh(sums.bread)[0] > 1e-8:
        return replace(problem, design=design, census=census)
    if not _has_own_term(results, params, group):
        warn(
            "Pairs within a group are in the tests, as the model cannot be fitted "
            "without them, and can pass for a location effect. Leave them out with "
            "where='~same(group)', or add the term same(group)."
        )
    return None
