import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_frm import FRM, ustat

COV_TYPES = ["robust", "hajek", "dyadic", "jackknife", "naive"]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    columns = {
        "x": x,
        "y": x + rng.normal(size=40),
        "count": rng.poisson(np.exp(1 + x / 2)),
        "site": rng.choice(list("abc"), 40),
        "cage": rng.integers(20, size=40),
        "w": rng.uniform(0.5, 2, 40),
    }
    return pd.DataFrame(columns, index=[f"s{k}" for k in range(40)])


def gap(a, b):
    return abs(a["y"] - b["y"])


def log_linear(params, a, b):
    return np.exp(params["level"] + params["slope"] * abs(a["x"] - b["x"]))


def distance_model(data, **options):
    options.setdefault("variance", lambda mu: mu)
    return FRM(data, gap, log_linear, {"level": 0, "slope": 0}, **options)


def assert_same_fit(first, second, cov_types=COV_TYPES):
    assert_allclose(first.params, second.params, rtol=1e-7)
    for name in cov_types:
        assert_allclose(first.standard_errors(name), second.standard_errors(name), 1e-6)


def test_mean_and_variance_of_a_pair_response(data):
    """Section 8.2 of the paper, whose second response is (f - mu)^2."""
    results = FRM(
        data,
        response=lambda a, b: (gap(a, b), gap(a, b) ** 2),
        mean=lambda p, a, b: (p["mu"], p["sigma2"] + p["mu"] ** 2),
        start_params={"mu": 1, "sigma2": 1},
    ).fit()
    y = data["y"].to_numpy()
    f = abs(y - y[:, None])[~np.eye(40, dtype=bool)].reshape(40, 39)
    assert_allclose(results.params, [f.mean(), f.var()])
    projections = [f.mean(axis=1), ((f - f.mean()) ** 2).mean(axis=1)]
    assert_allclose(results.efficiency_bound(), 4 * np.cov(projections) / 40, 1e-6)
    disjoint = np.cov([f.ravel(), (f.ravel() - f.mean()) ** 2], ddof=0) / 20
    assert_allclose(results.efficiency_bound("disjoint"), disjoint, 1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_components_in_very_different_units(data, scale):
    def fit(unit):
        return FRM(
            data.assign(y=unit * data["y"]),
            lambda a, b: np.column_stack([gap(a, b), gap(a, b) ** 2]),
            lambda p, a, b: np.array([p[0], p[1] + p[0] ** 2]),
            {"mu": 1, "sigma2": 1},
        ).fit()

    plain, scaled, units = fit(1), fit(scale), np.array([scale, scale**2])
    assert_allclose(scaled.params / units, plain.params, 1e-7)
    assert_allclose(scaled.bse / units, plain.bse, 1e-6)


def test_order_one_is_a_glm_with_a_robust_covariance(data):
    def mean(params, a):
        intercept, slope = params
        return np.exp(intercept + slope * a["x"])

    family = sm.families.Poisson()
    glm = sm.GLM(data["count"], sm.add_constant(data["x"]), family=family)
    arguments = data, lambda a: a["count"], mean, {"const": 0, "x": 0}, 1
    results = FRM(*arguments, variance=family).fit(cov_type="dyadic")
    hc0 = glm.fit(cov_type="HC0", tol=1e-12)
    assert_allclose(results.params, hc0.params)
    assert_allclose(results.cov_params(), hc0.cov_params(), 1e-6)
    assert_allclose(results.standard_errors("naive"), glm.fit(scale="X2").bse, 1e-5)
    grouped = FRM(*arguments, variance=family, groups="cage").fit(cov_type="dyadic")
    options = {"groups": data["cage"].to_numpy(), "use_correction": False}
    assert_allclose(
        grouped.bse, glm.fit(cov_type="cluster", cov_kwds=options).bse, 1e-6
    )


def test_order_one_default_is_hc3_times_n_minus_1_over_n(data):
    results = FRM(data, lambda a: a.y, lambda p, a: p[0] + p[1] * a.x, [0, 0], 1).fit()
    ols = sm.OLS(data["y"], sm.add_constant(data["x"])).fit(cov_type="HC3")
    assert_allclose(results.cov_params(), ols.cov_params() * 39 / 40, 1e-7)


@pytest.mark.parametrize("where", [None, "same(site)", "~same(cage)"])
def test_design_options_against_the_pair_table(data, where):
    results = distance_model(data, groups="cage", weights="w", where=where).fit()
    i, j = np.triu_indices(40, 1)
    a, b = (data.iloc[k].reset_index(drop=True) for k in (i, j))
    rules = {"same(site)": a.site == b.site, "~same(cage)": a.cage != b.cage}
    kept = rules.get(where, a.w > 0)
    a, b = a[kept], b[kept]
    exog = sm.add_constant(abs(a.x - b.x).to_numpy())
    weights = (a.w * b.w).to_numpy()
    glm = sm.GLM(gap(a, b), exog, sm.families.Poisson(), var_weights=weights).fit()
    scores = exog * (weights * glm.resid_response.to_numpy())[:, None]
    touches = np.maximum(np.eye(20)[a.cage], np.eye(20)[b.cage])
    linked = touches @ touches.T > 0
    inverse = np.linalg.inv(exog.T * (weights * glm.mu) @ exog)
    assert results.nobs == len(a)
    assert_allclose(results.params, glm.params, 1e-6)
    dyadic = inverse @ scores.T @ linked @ scores @ inverse
    assert_allclose(results.standard_errors("dyadic") ** 2, np.diag(dyadic), 1e-6)
    by_cage = pd.DataFrame(touches.T @ scores @ inverse).loc[results.projections.index]
    assert_allclose(results.projections, len(by_cage) * by_cage, atol=1e-6)


def test_where_as_a_function_and_rescaled_weights(data):
    named = distance_model(data, weights="w", where="same(site)").fit()
    called = distance_model(
        data, weights=1e200 * data["w"][::-1], where=lambda a, b: a.site == b.site
    ).fit()
    assert_same_fit(named, called)
    assert list(named.projections.index) == list(data.index)
    assert_allclose(named.projections, called.projections, atol=1e-7)


@pytest.mark.parametrize("order", [2, 3])
def test_duplicating_every_subject_changes_nothing(data, order):
    def kernel(*blocks):
        return abs(sum(block["y"] for block in blocks))

    data = data[:20].assign(person=range(20))
    copies = pd.concat([data, data])
    twice = ustat(kernel, copies, order, groups="person", where="~same(person)")
    assert_same_fit(ustat(kernel, data, order), twice, COV_TYPES[:4])


def test_antisymmetric_model_and_row_order(data):
    def fit(rows):
        return FRM(
            rows,
            lambda a, b: a["y"] < b["y"],
            lambda p, a, b: special.expit(p["x"] * (b["x"] - a["x"])),
            {"x": 0},
            variance=sm.families.varfuncs.binary,
        ).fit()

    i, j = np.triu_indices(40, 1)
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    logit = sm.Logit(y[i] < y[j], x[j] - x[i]).fit(disp=False)
    assert_allclose(fit(data).params, logit.params, 1e-7)
    assert_same_fit(fit(data), fit(data.sort_values("y")))


def test_jacobians_and_variances_in_every_form(data):
    def jacobian(p, a, b):
        return log_linear(p, a, b), log_linear(p, a, b) * abs(a["x"] - b["x"])

    numerical = distance_model(data).fit()
    for options in (
        {"jacobian": jacobian},
        {"jacobian": lambda *v: np.column_stack(jacobian(*v))},
        {"variance": log_linear},
    ):
        assert_same_fit(numerical, distance_model(data, **options).fit())
    with pytest.raises(ValueError, match=r"jacobian is not the derivative.*'slope'"):
        distance_model(data, jacobian=lambda *v: [log_linear(*v)] * 2).fit()


def test_a_variance_matrix_gives_generalised_least_squares(data):
    matrix = np.array([[1.0, 0.5], [0.5, 3.0]])
    model = FRM(
        data, lambda a: a[["x", "y"]], lambda p, a: p[0], [0], 1, variance=matrix
    )
    weights = np.linalg.solve(matrix, [1, 1])
    combined = data[["x", "y"]] @ weights / weights.sum()
    results = model.fit()
    assert_allclose([*results.params, *results.bse], [combined.mean(), combined.sem()])


@pytest.mark.parametrize(("unit", "start"), [(1, 0), (1, 30), (1e-9, 0), (1e9, 0)])
def test_any_start_and_any_scale(data, unit, start):
    scaled = data.assign(x=unit * data["x"])
    start = {"level": -start, "slope": 0}
    results = FRM(scaled, gap, log_linear, start, variance=lambda mu: mu).fit()
    plain = distance_model(data).fit()
    assert_allclose(results.params * [1, unit], plain.params, 1e-7)
    assert_allclose(results.bse * [1, unit], plain.bse, 1e-7)


def test_nonlinear_mean_from_a_singular_start():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1e4, 60)
    y = 1e-5 * (1 - np.exp(-x / 3e3) + rng.normal(0, 0.05, 60))

    def curve(x, top, rate):
        return top * (1 - np.exp(-rate * x))

    results = FRM(
        {"x": x, "y": y}, lambda a: a.y, lambda p, a: curve(a.x, *p), [0, 1e-2], 1
    ).fit()
    best = optimize.curve_fit(curve, x / 1e4, y * 1e5, [1, 3], ftol=1e-14)[0]
    assert_allclose(results.params * [1e5, 1e4], best, 1e-6)


def test_a_perfect_fit_converges(data):
    results = FRM(data, lambda a: 3 * a.x, lambda p, a: p[0] + p[1] * a.x, [1, 1], 1)
    assert_allclose(results.fit().params, [0, 3], atol=1e-12)


def test_unidentified_parameters_are_named(data):
    def mean(p, a, b):
        return np.exp(p["u"] + p["v"] + p["slope"] * abs(a.x - b.x))

    with pytest.raises(ValueError, match="do not identify 'u', 'v', 'idle':"):
        FRM(data, gap, mean, {"u": 0.1, "slope": 0, "v": 1, "idle": 0}).fit()


@pytest.mark.parametrize("outcome", [0, 1])
def test_an_infinite_estimate_is_not_called_converged(data, outcome):
    data["z"] = np.where(data["site"] == "a", outcome, data["y"] > 0)
    model = FRM(
        data,
        lambda a: a["z"],
        lambda p, a: special.expit(p["const"] + p["a"] * (a["site"] == "a")),
        {"const": 0, "a": 0},
        order=1,
        variance=lambda mu: mu * (1 - mu),
    )
    with pytest.warns(ConvergenceWarning, match="'a' had not settled"):
        assert not model.fit().converged


def test_running_out_of_iterations_is_reported(data):
    with pytest.warns(ConvergenceWarning, match="1 iteration"):
        results = distance_model(data).fit(maxiter=1)
    assert not results.converged
    assert "did not converge" in str(results.summary())


def test_tables_of_every_kind(data):
    polars = pytest.importorskip("polars")
    before, plain = data.copy(), distance_model(data).fit()
    lists = data.to_dict("list")
    for table in (lists, polars.DataFrame(lists), data.convert_dtypes()):
        assert_same_fit(plain, distance_model(table).fit())
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("dtype", ["float64", "Float64", "object"])
def test_only_the_columns_in_use_cost_subjects(data, dtype):
    data.loc["s3", "x"] = data.loc["s4", "w"] = np.nan
    data["x"] = data["x"].astype(dtype)
    with pytest.warns(ValueWarning, match="1 subject with missing values in 'x': 's3'"):
        results = distance_model(data).fit()
    assert results.n_subjects == 39
    assert_same_fit(results, distance_model(data.drop("s3")).fit())
    with pytest.raises(ValueError, match="missing values in 'x', for 's3'"):
        distance_model(data, missing="raise").fit()


def test_sampling_can_be_asked_for_in_either_place(data):
    first = distance_model(data, max_tuples=300, rng=1).fit()
    assert_same_fit(first, distance_model(data[::-1]).fit(max_tuples=300, rng=1))
    assert "No. tuples sampled" in str(first.summary())


def test_too_few_groups(data):
    with pytest.warns(ValueWarning, match="Too few groups: with 3 for 2"):
        distance_model(data, groups="site").fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"response": lambda a, b: np.linalg.norm(a.y - b.y)},
            "response returned shape",
        ),
        ({"response": lambda a, b: np.array([a.y, b.y])}, "response returned shape"),
        ({"response": lambda a, b: np.log(a.y)}, "response returned NaN.*subjects 's"),
        ({"response": lambda a, b: a.site}, "response must return real numbers"),
        ({"response": lambda a, b: a.y - a.y.mean()}, "response.*other rows"),
        ({"response": lambda a: a.y}, "order=2, response must take 2 blocks"),
        ({"mean": lambda p, a, b: a.x[:5]}, r"mean returned shape \(5,\)"),
        (
            {"mean": lambda p, a, b: (p[0], p[0])},
            "2 components, but the response has 1",
        ),
        ({"mean": lambda p, a, b: np.log(p[0] - 5)}, "start_params, mean is NaN"),
        ({"mean": lambda p, a, b: p["levle"]}, "Did you mean 'level'"),
        ({"mean": lambda p, a, b: a["X"]}, "Did you mean 'x'"),
        ({"variance": lambda mu: -mu}, "variance is NaN, infinite or not positive"),
        ({"jacobian": lambda p, a, b: a.x}, "jacobian returned shape"),
        ({"where": lambda a, b: a.x}, "where returned shape"),
        ({"where": lambda a, b: a.x > 9}, "No tuple meets"),
        ({"where": "site"}, "must be 'same"),
        ({"groups": "cgae"}, "Did you mean 'cage'"),
        ({"weights": "x"}, "weights= is negative"),
        ({"weights": pd.Series(np.ones(40))}, "index of weights= does not match"),
        ({"order": 0}, "order=0"),
        ({"start_params": {"level": np.nan}}, "start_params must be"),
    ],
)
def test_bad_input_is_named(data, options, message):
    start = {"level": 0, "slope": 0}
    usual = {"response": gap, "mean": log_linear, "start_params": start}
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        FRM(data, **usual | options).fit()
