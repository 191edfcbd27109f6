"""The models of Liu et al. (arXiv:2205.08036), each against an independent value."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import pdist, squareform
from statsmodels.genmod.families import Binomial, Poisson, links

from statsmodels_frm import UGEE


def assert_is_variance_of(estimates, variances):
    """A chi-squared test at the 0.1% level, for each column."""
    df = len(estimates) - 1
    lower, upper = stats.chi2.ppf([0.0005, 0.9995], df) / df
    ratio = np.var(estimates, axis=0, ddof=1) / variances
    assert ((lower < ratio) & (ratio < upper)).all(), ratio


def theorem_2(scores, bread, n):
    """B^-1 Var(2 E[U | subject]) B^-1 / n, from the pairs' scores and mean bread."""
    given = np.array([squareform(column).sum(axis=1) / (n - 1) for column in scores.T])
    inverse = np.linalg.inv(bread)
    return inverse @ np.atleast_2d(np.cov(2 * given)) @ inverse / n


def table_1_limits(n):
    """The variances of Table 1's estimators, by quadrature over the sum of two x."""
    total = (np.arange(2000) + 0.5) / 1000
    exog, mass = sm.add_constant(total), (1 - abs(total - 1)) / 1000
    mu = np.exp(3 + 3 * total)
    true = mu * (1 + mu / 10)
    limits = {}
    for name, v in {"negbin": true, "proportional": mu, "constant": 1}.items():
        inverse = np.linalg.inv(exog.T * (mass * mu**2 / v) @ exog)
        meat = exog.T * (mass * mu**2 * true / v**2) @ exog
        limits[name] = np.diag(inverse @ meat @ inverse) / (n * (n - 1) / 2)
    return limits


def table_1_draw(rng, n):
    x = rng.uniform(size=n)
    i, j = np.triu_indices(n, 1)
    mu = np.exp(3 + 3 * (x[i] + x[j]))
    return rng.negative_binomial(10, 10 / (10 + mu)), sm.add_constant(x[i] + x[j])


def test_table_1_is_the_variance_of_independent_pairs():
    limits = table_1_limits(500)
    assert_allclose(limits["negbin"], [6.27e-06, 5.23e-06], 0.05)
    assert_allclose(limits["proportional"], [2.73e-05, 1.85e-05], 0.05)
    assert_allclose(table_1_limits(100)["constant"], [0.0060, 0.0028], 0.15)


def test_table_1_in_small():
    rng, n = np.random.default_rng(0), 100
    limits = table_1_limits(n)
    fits = {name: [] for name in [*limits, "auto"]}
    for _ in range(80):
        f, exog = table_1_draw(rng, n)
        for name, results in fits.items():
            results.append(UGEE(f, exog, family=Poisson(), variance=name).fit())
    params = {name: np.array([r.params for r in fits[name]]) for name in fits}
    for name, limit in limits.items():
        assert (abs(params[name].mean(axis=0) - 3) < 3.3 * np.sqrt(limit / 80)).all()
        assert_is_variance_of(params[name], limit)
    spread = {name: values.var(axis=0) for name, values in params.items()}
    assert (spread["negbin"] < spread["proportional"]).all()
    assert (spread["proportional"] < spread["constant"]).all()
    assert_allclose(spread["auto"], spread["negbin"], 0.1)
    zeta = np.mean([r.variance_params["zeta"] for r in fits["negbin"]])
    assert_allclose(zeta, 0.1, 0.01)
    # Theorem 2 counts each pair's own variance twice, and here there is no other.
    hajek = np.mean([r.standard_errors("hajek") ** 2 for r in fits["negbin"]], axis=0)
    assert_allclose(hajek, 2 * limits["negbin"], 0.15)


def test_negbin_reaches_the_working_mle():
    f, exog = table_1_draw(np.random.default_rng(0), 100)
    results = UGEE(f, exog, family=Poisson(), variance="negbin").fit()
    mle = sm.NegativeBinomial(f, exog).fit([3, 3, 0.1], method="newton", disp=False)
    assert (abs(results.params - mle.params[:2]) < 0.01 * mle.bse[:2]).all()
    assert abs(results.variance_params["zeta"] - mle.params[2]) < 2 * mle.bse[2]
    assert_allclose(results.standard_errors("naive"), mle.bse[:2], 0.02)


def test_differences_equal_ols_and_reach_the_cramer_rao_bound():
    rng, n = np.random.default_rng(0), 20_000
    data = pd.DataFrame({"x": rng.normal(0, 2, n)})
    data["y"] = 1 + 0.5 * data.x + rng.normal(0, 3, n)
    results = UGEE.from_formula("diff(y) ~ diff(x)", data).fit()
    ols = sm.OLS.from_formula("y ~ x", data).fit(cov_type="HC0")
    assert_allclose(results.params, ols.params["x"], 1e-10)
    bound = results.efficiency_bound().iloc[0, 0]
    assert_allclose(bound, ols.bse["x"] ** 2 * n / (n - 1), 1e-8)
    # The estimate of the bound has a relative standard error of sqrt(8 / n) = 2%.
    assert_allclose(n * np.array([bound, results.bse.iloc[0] ** 2]), 9 / 4, 0.07)


def test_disjoint_pairs_bound_against_simulation():
    rng, n, draws = np.random.default_rng(0), 3000, 2000
    x = rng.normal(size=(draws, n))
    y = x + rng.normal(size=(draws, n))
    dx, dy = x[:, ::2] - x[:, 1::2], y[:, ::2] - y[:, 1::2]
    disjoint = (dx * dy).sum(axis=1) / (dx * dx).sum(axis=1)
    bounds = []
    for k in range(20):
        results = UGEE.from_formula("diff(y) ~ diff(x)", {"x": x[k], "y": y[k]}).fit()
        bounds.append(
            [results.efficiency_bound(p).iloc[0, 0] for p in ("disjoint", "all")]
        )
    bounds = np.mean(bounds, axis=0)
    assert_is_variance_of(disjoint, bounds[0])
    assert_allclose(bounds, [2 / n, 1 / n], 0.05)


def test_example_1_cells_are_the_log_mean_distances():
    rng, n = np.random.default_rng(0), 45
    group = rng.permutation(np.repeat(["A", "B", "C"], [10, 15, 20]))
    logs = np.log(rng.dirichlet(np.ones(12), n))
    aitchison = pdist(logs - logs.mean(axis=1, keepdims=True))
    results = UGEE.from_formula(
        "d ~ 0 + pair(g)", {"g": group}, pairwise={"d": aitchison}, family=Poisson()
    ).fit(cov_type="hajek")
    i, j = np.triu_indices(n, 1)
    labels = np.array(
        ["|".join(sorted(two)) for two in zip(group[i], group[j], strict=True)]
    )
    cells = ["A|A", "B|B", "C|C", "A|B", "A|C", "B|C"]
    exog = (labels[:, None] == cells).astype(float)
    means = aitchison @ exog / exog.sum(axis=0)
    assert_allclose(np.exp(results.params), means, 1e-9)
    scores = exog * (aitchison - exog @ means)[:, None]
    expected = theorem_2(scores, np.diag(exog.mean(axis=0) * means), n)
    assert_allclose(results.cov_params(), expected, 1e-6, atol=1e-12)


def test_example_2_probit_rank_regression():
    def fit(n):
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.integers(2, size=n)})
        data["y"] = np.exp(data.x - 0.5 * data.z + rng.normal(size=n))
        family = Binomial(links.Probit())
        model = UGEE.from_formula("pindex(y) ~ diff(x) + diff(z)", data, family=family)
        return data.to_numpy(), model.fit()

    rows, results = fit(60)
    i, j = np.triu_indices(60, 1)
    probit = sm.Probit(rows[i, 2] <= rows[j, 2], -(rows[i, :2] - rows[j, :2]))
    assert_allclose(results.params, probit.fit(disp=False).params, 1e-7)
    # The difference of two normal errors has variance 2.
    _, results = fit(2000)
    assert (
        abs(results.params - np.array([1, -0.5]) / np.sqrt(2)) < 3.3 * results.bse
    ).all()
    assert (results.bse < 0.04).all()


@pytest.mark.parametrize("kind", ["binary", "count"])
def test_binary_and_count_responses(kind):
    rng, n = np.random.default_rng(0), 80
    i, j = np.triu_indices(n, 1)
    x, a = rng.normal(size=n), rng.normal(0, 0.4, n)
    exog = sm.add_constant(abs(x[i] - x[j]))
    eta = exog @ [1, -0.7] + a[i] + a[j]
    if kind == "binary":
        f, family, variance = rng.binomial(1, special.expit(eta)), Binomial(), None
    else:
        f, family, variance = rng.poisson(np.exp(eta)), Poisson(), "proportional"
    results = UGEE.from_formula(
        "f ~ absdiff(x)", {"x": x}, pairwise={"f": f}, family=family, variance=variance
    ).fit()
    peer = sm.GLM(f, exog, family).fit(tol=1e-12, scale="X2")
    assert_allclose(results.params, peer.params, 1e-8)
    bread = exog.T * family.variance(peer.mu) @ exog / len(f)
    expected = theorem_2(exog * (f - peer.mu)[:, None], bread, n)
    assert_allclose(results.efficiency_bound(), expected, 1e-6)
    if kind == "count":
        assert_allclose(results.variance_params["tau2"], peer.scale, 1e-6)


def test_group_variances_through_sqdiff():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(["a", "b"], [400, 600])})
    data["y"] = np.r_[rng.normal(5, 1, 400), rng.uniform(0, 6, 600)]
    results = UGEE.from_formula(
        "sqdiff(y) ~ pairmax(g == 'b')", data, where="same(g)", family=Poisson()
    ).fit()
    groups = data.groupby("g").y
    a, b = groups.var()
    assert_allclose(np.exp(results.params), [2 * a, b / a], 1e-9)
    # The delta method: Var(log s^2) = (kurtosis - 1) / n.
    kurtosis = groups.apply(stats.kurtosis, fisher=False)
    expected = np.sqrt(((kurtosis - 1) / groups.size()).sum())
    assert_allclose(results.bse.iloc[1], expected, 0.02)
