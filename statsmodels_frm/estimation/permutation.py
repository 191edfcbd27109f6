"""A studentised permutation test of some columns, given the others.

It is the double semi-partialling of Dekker, Krackhardt and Snijders, for any
estimating equation. The model is fitted once without the tested columns. What the
other columns leave unexplained of them is then given to permuted subjects, and
tested beside the other columns in their own place. One compiled pass by unit
gives each statistic, and no pair is stored.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._limits import check_bytes, check_pairs, limits
from .._parallel import progress_bar, single_threaded_blas, thread_map
from .._typing import Floats, Ints
from ..engine.direct import DirectSums
from ..engine.family import MeanVariance
from ..engine.runner import Runner
from ..engine.sums import Sums
from ..pairs.rows import Grid, Units
from .covariance import whitener
from .problem import Options
from .propensity import account_for
from .relabelling import GridRelabelling, Relabelling, TableRelabelling
from .shuffles import Shuffles, crossed
from .start import find_start
from .submodels import Terms, refit, with_columns

# In pairs. Below the first, the interpreter takes the time and threads only queue
# for it. Above the second, the threads share each pass, so that Ctrl-C is prompt.
_THREADED_FROM = 20_000
_SHARED_PASS_FROM = 1 << 23
_PAIRS_PER_BATCH = 1 << 20
# A term is between clusters if shuffles within them make this share of its change.
_MOSTLY_BETWEEN = 0.25
_TIED = 1e-8


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """The outcome of :meth:`UGEEResults.permutation_test`.

    Attributes
    ----------
    term : str
    statistic : float
        A Wald statistic, on the scale of a chi-square with ``df`` degrees of freedom.
    pvalue : float
        (1 + b) / (1 + permutations), where b permuted statistics are as large.
    df : int
        The columns tested.
    permutations : int
    null_distribution : ndarray
        The permuted statistics.
    """

    term: str
    statistic: float
    pvalue: float
    df: int
    permutations: int
    null_distribution: Floats = field(repr=False)


def _t(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def _inverse(matrices: Floats) -> Floats:
    """Of information matrices near the identity, without directions that they lack."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors / np.where(values > 1e-10, values, np.inf)[:, None] @ _t(vectors)


def wald_statistics(passes: list[Sums], frame: Floats, q: int) -> Floats:
    """For the last `q` of the columns x @ frame, one Newton step from the null.

    Those columns are about orthonormal in the bread. The variance is S1 - S2, and
    at least S2. Only S1 is taken after the step: a cell of a few pairs, which the
    step fits exactly, then keeps a variance.
    """
    units = [sums.units for sums in passes if sums.units is not None]
    bread = frame.T @ np.array([sums.bread for sums in passes]) @ frame
    score = frame.T @ np.array([sums.score for sums in passes])[..., None]
    others = _inverse(bread[:, :-q, :-q])
    partial = np.tile(np.eye(frame.shape[1])[:, -q:], (len(passes), 1, 1))
    partial[:, :-q] = -others @ bread[:, :-q, -q:]
    effect = _t(partial) @ score
    step = partial @ _inverse(_t(partial) @ bread @ partial) @ effect
    step[:, :-q] += others @ score[:, :-q]
    partial, step = frame @ partial, (frame @ step)[..., 0]
    before = np.array([own.score for own in units])
    moves = np.array([own.bread @ s for own, s in zip(units, step, strict=True)])
    after = (before - moves) @ partial
    pair = _t(partial) @ np.array([own.cell_outer for own in units]) @ partial
    # Where S1 + S2 is the identity, the two share their eigenvectors.
    values, vectors = np.linalg.eigh(_t(after) @ after + pair)
    size = ((before @ partial) ** 2).sum(axis=(1, 2)) + values[:, -1]
    whiten = vectors / np.sqrt(np.maximum(values.T, 1e-12 * size + 1e-300).T)[:, None]
    own_share, rotation = np.linalg.eigh(_t(whiten) @ pair @ whiten)
    along = (_t(whiten @ rotation) @ effect)[..., 0]
    return (along**2 / np.maximum(1 - 2 * own_share, own_share)).sum(axis=1)


class _Scheme:
    """Chooses how to relabel the subjects, by trying what moves the term."""

    def __init__(self, terms: Terms, name: str, runner: Runner) -> None:
        self.terms, self.name, self.runner = terms, name, runner
        self.problem = terms.problem
        self.tested = terms.columns[name]
        self.rng = np.random.default_rng(0)  # the choice is the same for any seed

    def relabelling(
        self, fixed: list[int], moved: list[int], repeats: bool
    ) -> Relabelling:
        design = self.problem.design
        if design.is_table:
            return TableRelabelling(design, fixed, moved, not self.terms.spans_constant)
        return GridRelabelling(design, fixed, moved, repeats)

    def trials(self, shuffles: Shuffles, swap: bool = True) -> Iterator[Floats]:
        """For draw after draw: the share of the pairs kept, then the mean squared
        change of each tested column."""
        q = len(self.tested)
        relabel = self.relabelling(self.tested, self.tested, shuffles.repeats)
        changes = np.eye(2 * q) - np.eye(2 * q, k=q)
        while True:
            design = relabel(shuffles.draw(self.rng, swap))
            sums = DirectSums(design, self.runner, changes).least_squares(0.0)
            sizes = np.diag(sums.bread)
            moved = np.where(sizes[q:] > 1e-24 * sizes[:q], sizes[q:], 0)
            share = sums.weight / self.problem.census.weight
            yield np.append(share, moved / (sums.weight or 1))

    def is_between(self, any_size: Shuffles) -> bool:
        within, overall = (
            sum(next(trials)[1:] for _ in range(4))
            for trials in (self.trials(any_size, False), self.trials(any_size))
        )
        shares = within / np.maximum(np.maximum(within, overall), 1e-300)
        return bool(np.mean(shares) <= _MOSTLY_BETWEEN)

    def choose(self, movers: Ints, strata: Ints) -> Shuffles:
        rows, groups = self.problem.design.rows, self.problem.groups
        blocks = rows.low if isinstance(rows, Grid) and not rows.is_complete else None
        clusters = blocks if groups is None else groups.codes
        if clusters is None:
            return Shuffles(movers, strata)
        if groups is not None and blocks is not None:
            strata = crossed(strata, _blocks_as_strata(blocks, clusters, movers))
        any_size = Shuffles(movers, strata, clusters, any_size=True)
        if not self.is_between(any_size):
            return Shuffles(movers, strata, clusters)
        return Shuffles(movers, strata) if groups is None else any_size

    def check(self, shuffles: Shuffles) -> None:
        trials = self.trials(shuffles)
        first = [next(trials) for _ in range(3)]
        share = np.mean(first, axis=0)[0]
        kept = share * self.problem.census.rows
        if share < 0.5 and kept < 30 + 10 * len(self.problem.names):
            raise ValueError(
                f"The pairs are too sparse to permute: only about {kept:,.0f} of them "
                "are still pairs of the data once the subjects are relabelled. If "
                "pairs exist only within sets of subjects, give those as strata=; "
                "else use wald_test_terms()."
            )
        if not np.array(first)[:, 1:].any() and not any(
            next(trials)[1:].any() for _ in range(30)
        ):
            raise ValueError(
                f"No allowed permutation changes {self.name!r}, so it cannot be tested "
                "this way: subjects move only within their strata, and groups move "
                "whole, within the blocks of where='same(...)'. Leave out strata= if "
                "the term is constant within them, or groups= if the term is "
                "same(group); or use wald_test_terms()."
            )


def _blocks_as_strata(blocks: Ints, groups: Ints, movers: Ints) -> Ints:
    """Strata that keep the pairs of where="same(...)" together as groups move."""
    order = np.argsort(groups[movers], kind="stable")
    members = movers[order]
    cells = crossed(groups[members], blocks[members])
    if cells.max() + 1 > len(np.unique(blocks[members])):
        return blocks
    # Each block lies in one group, and stands for the k-th block of any other.
    first = np.searchsorted(groups[members], groups[members])
    out = np.zeros(len(blocks), np.int64)
    out[members] = cells - cells[first]
    return out


class _Statistic:
    """The statistic as a function of the relabelling."""

    def __init__(
        self,
        scheme: _Scheme,
        repeats: bool,
        family: MeanVariance,
        options: Options,
    ) -> None:
        problem, tested, runner = scheme.problem, scheme.tested, scheme.runner
        others = [k for k in range(len(problem.names)) if k not in tested]
        k, q = len(others), len(tested)
        self.family, self.q, self.problem = family, q, problem
        order = others + tested
        whole = with_columns(problem, order)
        null, converged = refit(
            with_columns(problem, others),
            family,
            replace(options, exchangeable=False),
            runner,
        )
        basis = find_start(whole, family, runner).basis
        params = np.linalg.solve(basis, np.append(null, np.zeros(q)))
        sums = DirectSums(whole.design, runner, basis).sums(params, family)
        if not converged or sums.invalid:
            raise ValueError(
                f"The model cannot be fitted without {scheme.name!r}, and the test "
                "starts from that fit. Drop any other term that separates the "
                "response, add an intercept, or use a link that keeps the means in "
                "range."
            )
        root = whitener(sums.bread)
        # As the root is triangular, its last columns are the tested ones' residuals.
        residuals = (basis @ root)[:, k:]
        moving = [c for c in range(k + q) if order[c] not in scheme.terms.constant]
        self.relabel = scheme.relabelling(others, [order[c] for c in moving], repeats)
        # The pass has the other columns in place, then all but the constant moved.
        # Its basis turns the last q of those into the residuals, and `frame` leaves
        # out the rest of them.
        width = k + len(moving)
        self.basis = np.eye(width)
        self.basis[:k, :k] = basis[:k, :k]
        places = np.arange(k + q)
        places[moving] = np.arange(k, width)
        self.basis[:, -q:] = 0
        self.basis[places, -q:] = residuals
        self.params = np.append(params[:k], np.zeros(len(moving)))
        self.frame = np.zeros((width, k + q))
        self.frame[:k, :k], self.frame[-q:, k:] = root[:k, :k], np.eye(q)
        rows = problem.design.rows
        self.units = problem.groups
        if self.units is None and (problem.design.is_table or rows.directed):
            self.units = Units.singletons(rows.n_subjects)
        self.bytes_each = self.relabel.bytes_each + 32.0 * rows.n_subjects * width * (
            width + 3
        )

    def sums(self, source: Ints, units: Units | None, runner: Runner) -> Sums:
        direct = DirectSums(self.relabel(source), runner, self.basis, units)
        return direct.sums(self.params, self.family, by_unit=True)

    def permuted(self, sources: list[Ints], runner: Runner) -> Floats:
        passes = [self.sums(source, self.units, runner) for source in sources]
        return wald_statistics(passes, self.frame, self.q)

    def observed(self, runner: Runner) -> float:
        """Estimated weights balance the data's own labels, and no permuted ones."""
        unmoved = np.arange(self.problem.design.rows.n_subjects)
        sums = self.sums(unmoved, self.units, runner)
        if self.problem.propensity is not None:
            subjects = self.sums(unmoved, None, runner).units
            assert subjects is not None and sums.units is not None
            sums.units = account_for(
                self.problem.propensity, subjects.score, sums.units
            )
        return float(wald_statistics([sums], self.frame, self.q)[0])


def _null_distribution(
    statistic: _Statistic, draws: Iterator[Ints], count: int, runner: Runner
) -> Iterator[Floats]:
    """The permuted statistics in batches, in the order drawn."""
    rows = statistic.problem.design.rows
    if rows.size >= _SHARED_PASS_FROM:
        return (statistic.permuted([next(draws)], runner) for _ in range(count))

    def run(batch: list[Ints]) -> Floats:
        with Runner(1, progress=False) as alone:
            return statistic.permuted(batch, alone)

    affordable = limits.max_bytes / statistic.bytes_each
    size = int(max(min(_PAIRS_PER_BATCH / rows.size, affordable, 32), 1))
    batches = (
        [next(draws) for _ in range(min(size, count - start))]
        for start in range(0, count, size)
    )
    jobs = runner.n_jobs if rows.size >= _THREADED_FROM else 1
    return thread_map(run, batches, int(max(min(jobs, affordable / size), 1)))


def permutation_test(
    terms: Terms,
    name: str,
    family: MeanVariance,
    options: Options,
    movers: Ints,
    strata: Ints,
    count: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: bool | None,
) -> PermutationTest:
    """`movers` lists the subjects in use; `strata` has a code for every subject."""
    check_pairs(terms.problem.design.rows.size)
    permuted = []
    with single_threaded_blas, Runner(n_jobs, progress=False) as runner:
        scheme = _Scheme(terms, name, runner)
        shuffles = scheme.choose(movers, strata)
        scheme.check(shuffles)
        statistic = _Statistic(scheme, shuffles.repeats, family, options)
        check_bytes(
            statistic.bytes_each, "Each permutation", "Use fewer parameters or subjects"
        )
        observed = statistic.observed(runner)
        draws = (shuffles.draw(rng) for _ in range(count))
        with progress_bar(count, " permutations", progress) as bar:
            for batch in _null_distribution(statistic, draws, count, runner):
                permuted.append(batch)
                bar.update(len(batch))
    null = np.concatenate(permuted)
    as_large = int((~(null < observed - _TIED * (1 + observed))).sum())
    pvalue = (1 + as_large) / (1 + count)
    return PermutationTest(name, observed, pvalue, statistic.q, count, null)
