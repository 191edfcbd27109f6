"""Coverage and speed of FRM, ustat, icc and mann_whitney, on simulated data.

python benchmarks/general_models.py [orders sampled icc mann_whitney speed]
"""

import argparse
import time
import warnings
from functools import reduce

import numpy as np
import pandas as pd
from scipy import stats

from statsmodels_frm import FRM, icc, mann_whitney, ustat


def covers(results, truth, row=-1):
    lower, upper = results.conf_int().iloc[row]
    return lower <= truth <= upper


def spread(*blocks):
    return reduce(np.maximum, blocks) - reduce(np.minimum, blocks)


def uniform_range(order):
    def fit(rng, n, **options):
        return ustat(spread, rng.uniform(size=n), order, rng=rng, **options)

    return fit, (order - 1) / (order + 1)


def of_normals(kernel, truth):
    def fit(rng, n, **options):
        return ustat(kernel, rng.normal(size=n), 3, **options)

    return fit, truth


def triangles(rng, n, **options):
    edges = np.triu(rng.uniform(size=(n, n)) < 0.5, 1)
    edges |= edges.T
    return ustat(
        lambda a, b, c: edges[a, b] & edges[b, c] & edges[a, c],
        np.arange(n),
        3,
        **options,
    )


def triple_noise(rng, n, **options):
    noise = rng.normal(size=(n, n, n))
    return ustat(lambda a, b, c: noise[a, b, c], np.arange(n), 3, **options)


def regression(rng, n, **options):
    x = rng.normal(size=n)
    return FRM(
        {"x": x, "y": np.exp(0.3 * x) * rng.gamma(4, 1 / 4, n)},
        lambda a, b, c: a["y"] * b["y"] * c["y"],
        lambda p, a, b, c: np.exp(p[0] + p[1] * (a["x"] + b["x"] + c["x"])),
        {"level": 0.0, "slope": 0.3},
        order=3,
        variance=np.square,
    ).fit(**options)


def clustered(rng, n, **options):
    group = np.arange(n) // 2
    y = stats.norm.cdf((rng.normal(size=n)[group] + rng.normal(size=n)) / 2**0.5)
    return ustat(
        lambda a, b, c: spread(a["y"], b["y"], c["y"]),
        {"y": y, "group": group},
        3,
        groups="group",
        where="~same(group)",
        **options,
    )


DESIGNS = {
    "range of 3": uniform_range(3),
    "range of 4": uniform_range(4),
    "regression": (regression, 0.3),
    "groups of 2": (clustered, 0.5),
    "triangles": (triangles, 1 / 8),
    "triple noise": (triple_noise, 0.0),
    "ab + bc + ac": of_normals(lambda a, b, c: a * b + b * c + a * c, 0.0),
    "abc": of_normals(lambda a, b, c: a * b * c, 0.0),
}


def study(fit, truth, n, draws, rng, **options):
    """Coverage, and the mean estimated variance over the true one."""
    estimates, covered, variances = [], [], {"robust": [], "hajek": [], "dyadic": []}
    for _ in range(draws):
        results = fit(rng, n, n_jobs=1, progress=False, **options)
        estimates.append(results.params.iloc[-1])
        covered.append(covers(results, truth))
        for name, values in variances.items():
            values.append(np.nan_to_num(results.standard_errors(name).iloc[-1]) ** 2)
    actual = np.mean((np.array(estimates) - truth) ** 2)
    ratios = {name: np.mean(values) / actual for name, values in variances.items()}
    return {"coverage": np.mean(covered), **ratios}


def orders(draws, rng):
    return {
        (name, n): study(*design, n, draws, rng)
        for name, design in DESIGNS.items()
        for n in ((20, 30) if name == "range of 4" else (20, 40))
    }


def sampled(draws, rng):
    cells = [(2, 200, 100), (2, 200, 2000), (3, 200, 100), (3, 200, 2000)]
    cells += [(3, 20, 500), (5, 200, 500), (8, 200, 1000)]
    return {
        (order, n, size): study(*uniform_range(order), n, draws, rng, max_tuples=size)
        for order, n, size in cells
    }


def raters(draws, rng):
    """Four raters with offsets; the consistency is 0.6."""
    laws = {
        "normal": rng.standard_normal,
        "t(5)": lambda size: rng.standard_t(5, size) * 0.6**0.5,
        "exponential": lambda size: rng.exponential(size=size) - 1,
    }
    offsets = np.array([-0.6, -0.2, 0.2, 0.6])
    agreement = 0.6 / (1 + offsets.var(ddof=1))
    table = {}
    for (name, draw), n in ((law, n) for law in laws.items() for n in (20, 40, 100)):
        rows = []
        for _ in range(draws):
            y = 0.6**0.5 * draw((n, 1)) + 0.4**0.5 * draw((n, 4)) + offsets
            results = icc(y)
            holes = np.where(rng.uniform(size=y.shape) < 0.3, np.nan, y)
            rows.append(
                {
                    "consistency": covers(results, 0.6),
                    "agreement": covers(icc(y, "agreement"), agreement),
                    "30% missing": covers(icc(holes), 0.6),
                    "tau2": covers(results, 1, row=0),
                    "F interval": f_interval_covers(y, 0.6),
                }
            )
        table[name, n] = pd.DataFrame(rows).mean()
    return table


def f_interval_covers(y, rho):
    """Shrout and Fleiss's interval for ICC(3,1), which is exact for normal data."""
    n, k = y.shape
    between = k * y.mean(axis=1).var(ddof=1)
    error = (y.var(axis=0, ddof=1).sum() - between) / (k - 1)
    pivot = between / error * (1 - rho) / (1 + (k - 1) * rho)
    return 0.025 < stats.f.cdf(pivot, n - 1, (n - 1) * (k - 1)) < 0.975


def two_samples(draws, rng):
    """The smaller sample has three times the standard deviation."""
    table = {}
    for index, (m, n) in ((p, s) for p in (0.5, 0.9) for s in ((10, 20), (40, 80))):
        rows = []
        for _ in range(draws):
            x, y = (
                rng.normal(0, 3, m),
                rng.normal(stats.norm.ppf(index) * 10**0.5, 1, n),
            )
            results = mann_whitney(x, y)
            rows.append(
                {
                    "coverage": covers(results, index),
                    "rejects": results.pvalues.iloc[0] < 0.05,
                    "Wilcoxon rejects": stats.mannwhitneyu(x, y).pvalue < 0.05,
                }
            )
        table[index, m, n] = pd.DataFrame(rows).mean()
    return table


def speed(draws, rng):
    """CPU seconds on one thread, beside a peer."""

    def seconds(call):
        start = time.process_time()
        call()
        return time.process_time() - start

    x, y = rng.normal(size=(2, 10**6))
    ratings, few = x[:, None] + rng.normal(size=(10**6, 4)), x[:4000]
    contests = {
        "mann_whitney, 1e6 and 1e6; scipy's brunnermunzel": (
            lambda: mann_whitney(x, y),
            lambda: stats.brunnermunzel(x, y),
        ),
        "icc, 1e6 by 4; np.cov, with no standard error": (
            lambda: icc(ratings),
            lambda: np.cov(ratings.T),
        ),
        "ustat, 8e6 pairs; a dense matrix's row means": (
            lambda: ustat(lambda a, b: abs(a - b), few, n_jobs=1, progress=False),
            lambda: abs(few - few[:, None]).mean(axis=1),
        ),
    }
    times = {name: [seconds(c) for c in calls] for name, calls in contests.items()}
    return {k: {"ours": a, "peer": b, "ratio": a / b} for k, (a, b) in times.items()}


STUDIES = {
    "orders": orders,
    "sampled": sampled,
    "icc": raters,
    "mann_whitney": two_samples,
    "speed": speed,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--draws", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # Negative "dyadic" variances count as zero.
    for study_name in arguments.studies:
        found = STUDIES[study_name](arguments.draws, np.random.default_rng(0))
        print(
            study_name, pd.DataFrame(found).T.round(3).to_string(), sep="\n", flush=True
        )
