"""What must not change a result."""

import copy
import tracemalloc

import naive
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist, squareform
from statsmodels.genmod import families

from statsmodels_frm import UGEE
from statsmodels_frm.cov_struct import Exchangeable, Independence

SEEDS = range(4)


def study(seed, n=45):
    data = naive.subjects(n, seed)
    noise = np.random.default_rng(seed + 100).normal(size=(n, 3))
    distances = squareform(pdist(noise + data[["x"]].to_numpy()))
    return data, pd.DataFrame(distances, data.index, data.index)


def fits(data, matrix, cov_struct=None):
    distance = UGEE.from_formula(
        "d ~ pair(g) + absdiff(x) + pairsum(z)",
        data,
        pairwise={"d": matrix},
        family=families.Poisson(),
        cov_struct=cov_struct,
    )
    rank = UGEE.from_formula(
        "pindex(y) ~ diff(g) + diff(x) + diff(z)", data, family=families.Binomial()
    )
    return distance.fit(), rank.fit()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("cov_struct", [Independence(), Exchangeable()], ids=repr)
def test_shuffling_rows_and_renaming_ids(seed, cov_struct):
    data, matrix = study(seed)
    names = dict(
        zip(data.index, np.random.default_rng(seed).permutation(45) * 7, strict=True)
    )
    other = data.sample(frac=1, random_state=seed).rename(index=names)
    renamed = matrix.rename(index=names, columns=names).sort_index().sort_index(axis=1)
    before = fits(data, matrix, cov_struct=cov_struct)
    for one, two in zip(
        before, fits(other, renamed, cov_struct=cov_struct), strict=True
    ):
        naive.assert_same_fit(one, two)
        assert two.projections.index.equals(other.index)
        moved = one.projections.rename(index=names).loc[other.index]
        assert_allclose(two.projections, moved, atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_rescaling_and_shifting_columns(seed):
    data, matrix = study(seed)
    data["z"] = np.round(data.z * 2**20) / 2**20  # so that the shift is exact
    other = data.assign(x=data.x * 3e9, z=data.z * 1024 + 1.7e9)
    for one, two in zip(fits(data, matrix), fits(other, matrix * 1e-9), strict=True):
        slopes = [name for name in one.params.index if name != "Intercept"]
        assert_allclose(two.tvalues[slopes], one.tvalues[slopes], rtol=1e-7)
        assert_allclose(two.pvalues[slopes], one.pvalues[slopes], rtol=1e-5)
        joint = [r.wald_test(np.eye(len(r.params))[1:]).statistic for r in (one, two)]
        assert_allclose(*joint, rtol=1e-7)
        assert two.fit_history["iteration"] <= one.fit_history["iteration"] + 1


def test_timestamps_in_interactions_and_powers():
    data, matrix = study(0, 80)
    data["t"] = np.round(data.z * 1e6)
    formula = "d ~ 0 + pair(g) + pair(g):pairsum(t) + I(pairsum(t) ** 2)"
    one, two = (
        UGEE.from_formula(
            formula, frame, pairwise={"d": matrix}, family=families.Poisson()
        ).fit()
        for frame in (data, data.assign(t=data.t + 1.7e9))
    )
    assert_allclose(two.tvalues.iloc[-1], one.tvalues.iloc[-1], rtol=1e-6)


def test_a_start_far_from_the_root_and_a_perfect_fit():
    data, matrix = study(0)
    shared = {"data": data, "pairwise": {"d": matrix}}
    gamma = families.Gamma(families.links.Log())
    assert (
        UGEE.from_formula(
            "d ~ absdiff(x)", family=gamma, offset="pairsum(4 * x)", **shared
        )
        .fit()
        .converged
    )
    exact = UGEE.from_formula(
        "d ~ absdiff(x)", family=gamma, exposure="d", **shared
    ).fit()
    assert exact.converged
    assert_allclose(exact.params, 0, atol=1e-14)


def test_a_response_with_a_large_offset():
    data, matrix = study(0)
    matrix = (matrix * 2**20).round() / 2**20
    one, two = (
        UGEE.from_formula("d ~ absdiff(x)", data, pairwise={"d": m}).fit()
        for m in (matrix, matrix + 1e9)
    )
    assert two.converged
    assert_allclose(two.tvalues.iloc[1], one.tvalues.iloc[1], rtol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_four_ways_in(seed):
    data, _ = study(seed)
    i, j = naive.all_pairs(45)
    y, x = data.y.to_numpy(), data.x.to_numpy()
    table = pd.DataFrame(
        {
            "a": data.index[i],
            "b": data.index[j],
            "f": (y[i] - y[j]) ** 2,
            "gap": np.abs(x[i] - x[j]),
        }
    )
    exog = np.column_stack([np.ones(len(i)), table.gap])
    flipped = table.sample(frac=1, random_state=seed)
    flipped.iloc[::2, :2] = flipped.iloc[::2, [1, 0]].to_numpy()
    shared = {"family": families.Poisson()}
    first, *others = [
        model.fit()
        for model in (
            UGEE.from_formula("sqdiff(y) ~ absdiff(x)", data, **shared),
            UGEE.from_formula(
                "f ~ gap", data, pairwise={"f": table.f, "gap": table.gap}, **shared
            ),
            UGEE.from_formula("f ~ gap", flipped, pairs=("a", "b"), **shared),
            UGEE(table.f.to_numpy(), exog, **shared),
            UGEE(table.f, exog, pairs=(table.b, table.a), **shared),
        )
    ]
    for other in others:
        naive.assert_same_fit(other, first)


def test_both_directions_of_a_rank_model_change_nothing():
    data = naive.subjects(40)
    one, two = (
        UGEE.from_formula(
            "pindex(y) ~ diff(x)", data, family=families.Binomial(), directed=d
        ).fit()
        for d in (False, True)
    )
    assert two.nobs == 2 * one.nobs
    assert_allclose([two.params, two.bse], [one.params, one.bse], rtol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"groups": "person"}, {"variance": "auto"}], ids=str
)
def test_results_are_identical_for_any_n_jobs(options):
    data, matrix = study(0, 1100)
    model = UGEE.from_formula(
        "d ~ pair(g) + absdiff(x)",
        data,
        pairwise={"d": matrix},
        family=families.Poisson(),
        **options,
    )
    one, *others = (model.fit(n_jobs=k, progress=False) for k in (1, 2, 5))
    for other in others:
        assert_array_equal(other.params, one.params)
        assert_array_equal(other.cov_params(), one.cov_params())


def test_the_users_data_is_not_changed():
    data, matrix = study(0)
    data.iloc[3, 0] = np.nan
    structure, family = Exchangeable(), families.Poisson()
    before = copy.deepcopy((data, matrix))
    UGEE.from_formula(
        "d ~ pair(g) + absdiff(center(x))",
        data,
        pairwise={"d": matrix},
        weights="w",
        family=family,
        variance="power",
        cov_struct=structure,
    ).fit()
    pd.testing.assert_frame_equal(data, before[0])
    pd.testing.assert_frame_equal(matrix, before[1])
    assert structure.dep_params is None
    assert family.variance.power == 1


@pytest.mark.parametrize("term", ["absdiff(x)", "np.log1p(absdiff(x))"])
def test_the_pair_table_is_never_built(term):
    n = 3000
    data = naive.subjects(n)
    tracemalloc.start()
    UGEE.from_formula(f"sqdiff(y) ~ {term}", data).fit(n_jobs=1, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * (n - 1) / 2 / 2  # half of one column


def test_interpolation_from_a_sample_of_subjects_reaches_the_same_root():
    model = UGEE.from_formula(
        "pindex(y) ~ diff(x)",
        naive.subjects(50_000),
        family=families.Binomial(),
        weights="w",
    )
    naive.assert_same_fit(model.fit(), model.fit(start_params=[0.0]))


@pytest.mark.parametrize("link", ["Logit", "Probit"])
@pytest.mark.parametrize("case", ["plain", "strong", "outlier", "weights"])
def test_interpolation_agrees_with_the_direct_path(link, case):
    data = naive.subjects(700)
    if case == "strong":
        data["y"] += 30 * data.x
    if case == "outlier":
        data.loc[data.y.idxmax(), "x"] = 1e5
    model = UGEE.from_formula(
        "pindex(y) ~ diff(x) + diff(z) + diff(g)",
        data,
        family=families.Binomial(getattr(families.links, link)()),
        weights="w" if case == "weights" else None,
    )
    fast, direct = model.fit(method="interpolate"), model.fit(method="direct")
    assert (fast.method, direct.method) == ("interpolate", "direct")
    assert "interpolate" in str(fast.summary())
    naive.assert_same_fit(fast, direct, 1e-8)
