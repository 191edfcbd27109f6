"""Size and speed of permutation_test on simulated data, beside MRM and Mantel.

python benchmarks/permutation.py [size mantel speed] [--draws 700] [--designs ...]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.spatial.distance import pdist, squareform
from skbio.stats.distance import mantel

from statsmodels_frm import UGEE

# With 19 permutations, p <= 0.05 is a test of level exactly 5%, and the cheapest.
PERMUTATIONS = 19


def correlated(rng, n):
    z = rng.normal(size=n)
    return pd.DataFrame({"z": z, "x": 0.8 * z + 0.6 * rng.normal(size=n)})


def on_matrix(formula, data, f, **options):
    return UGEE.from_formula(formula, data, pairwise={"f": f}, **options)


def confounded(rng):
    data = correlated(rng, 40)
    points = rng.normal(size=(40, 5)) + data[["z"]].to_numpy()
    f = pdist(points, "sqeuclidean")
    return on_matrix("f ~ sqdiff(z) + sqdiff(x)", data, f), "sqdiff(x)"


def confounded_counts(rng):
    data = correlated(rng, 45)
    data["g"] = pd.qcut(data.x, 3, labels=False)
    i, j = np.triu_indices(45, 1)
    frailty = rng.gamma(8, 1 / 8, 45)
    f = rng.poisson(np.exp(1 + 0.6 * pdist(data[["z"]])) * frailty[i] * frailty[j])
    poisson = sm.families.Poisson()
    return on_matrix("f ~ absdiff(z) + pair(g)", data, f, family=poisson), "pair(g)"


def spread_ranks(rng):
    g = np.repeat([1, 0], [15, 45])
    data = pd.DataFrame({"g": g, "y": rng.normal(size=60) * (1 + 2 * g)})
    binomial = sm.families.Binomial()
    return UGEE.from_formula("pindex(y) ~ diff(g)", data, family=binomial), "diff(g)"


def spread_location(rng):
    g = np.repeat([1, 0], [20, 40])
    f = pdist(rng.normal(size=(60, 10)) * (1 + g[:, None]), "sqeuclidean")
    return on_matrix("f ~ pairsum(g) + same(g)", {"g": g}, f), "same(g)"


def spread_pairs(rng):
    x = rng.normal(size=50)
    i, j = np.triu_indices(50, 1)
    effect = rng.normal(size=50) * (0.5 + abs(x))
    noise = rng.normal(size=len(i)) * (0.5 + abs(x[i] - x[j]))
    f = effect[i] + effect[j] + noise
    return on_matrix("f ~ absdiff(x)", {"x": x}, f), "absdiff(x)"


def visits(rng, people=24):
    """One to six visits each; the treated arm has more."""
    arm = np.arange(people) % 2
    person = np.repeat(np.arange(people), rng.integers(1, 5, people) + 2 * arm)
    data = pd.DataFrame({"person": person, "arm": arm[person]})
    data["time"] = data.groupby("person").cumcount()
    points = rng.normal(size=(people, 8))[person] + 0.7 * rng.normal(
        size=(len(data), 8)
    )
    return data, pdist(points)


def between_groups(rng):
    formula = "f ~ same(person) + pair(arm)"
    return on_matrix(formula, *visits(rng), groups="person"), "pair(arm)"


def within_groups(rng):
    formula = "f ~ same(person) + absdiff(time)"
    return on_matrix(formula, *visits(rng), groups="person"), "absdiff(time)"


def random_slopes(rng):
    data, _ = visits(rng)
    data["y"] = rng.normal(size=24)[data.person] * data.time + rng.normal(
        size=len(data)
    )
    model = UGEE.from_formula(
        "diff(y) ~ diff(time)", data, groups="person", where="same(person)"
    )
    return model, "diff(time)"


def network(n, density):
    def make(rng):
        data = correlated(rng, n)
        i, j = np.nonzero((rng.uniform(size=(n, n)) < density) & ~np.eye(n, dtype=bool))
        x, z = data.x.to_numpy(), data.z.to_numpy()
        table = pd.DataFrame({"i": i, "j": j, "x": abs(x[i] - x[j])})
        table["z"] = abs(z[i] - z[j])
        sends, receives = rng.normal(size=(2, n))
        table["f"] = 2 * table.z + sends[i] + receives[j] + rng.normal(size=len(i))
        return UGEE.from_formula("f ~ z + x", table, pairs=("i", "j")), "x"

    return make


def estimated_weights(rng):
    z = rng.normal(size=100)
    treated = 1 * (rng.logistic(size=100) < 0.7 * z)
    data = pd.DataFrame({"a": treated, "y": z + rng.normal(size=100)})
    logit = sm.Logit(data.a, sm.add_constant(z)).fit(disp=False)
    model = UGEE.from_formula(
        "pindex(y) ~ diff(a)", data, family=sm.families.Binomial(), weights=logit
    )
    return model, "diff(a)"


DESIGNS = {
    "confounded": confounded,
    "confounded_counts": confounded_counts,
    "spread_ranks": spread_ranks,
    "spread_location": spread_location,
    "spread_pairs": spread_pairs,
    "between_groups": between_groups,
    "within_groups": within_groups,
    "random_slopes": random_slopes,
    "network_70": network(40, 0.7),
    "network_15": network(80, 0.15),
    "estimated_weights": estimated_weights,
}


def mrm_pvalue(model, term, rng):
    """Permute the response matrix, and compare least squares' F statistics."""
    x, f = model.exog, squareform(model.endog)
    others = [not name.startswith(term) for name in model.exog_names]
    orders = [np.arange(len(f))] + [
        rng.permutation(len(f)) for _ in range(PERMUTATIONS)
    ]
    y = np.array([squareform(f[np.ix_(o, o)]) for o in orders]).T
    ratio = np.linalg.lstsq(x[:, others], y)[1] / np.linalg.lstsq(x, y)[1]
    return np.mean(ratio >= ratio[0])


def size(args):
    print(f"Rejections of a true null at the 5% level, {args.draws} draws")
    print(f"{'design':20}{'permutation':>12}{'Wald':>8}{'MRM':>8}")
    for name in args.designs:
        rng = np.random.default_rng(list(DESIGNS).index(name))
        pvalues = np.full((args.draws, 3), np.nan)
        for row in pvalues:
            model, term = DESIGNS[name](rng)
            results = model.fit()
            row[0] = results.permutation_test(term, PERMUTATIONS, rng).pvalue
            row[1] = results.wald_test_terms().table.pvalue[term]
            if model.endog_names == "f" and not name.startswith("network"):
                row[2] = mrm_pvalue(model, term, rng)
        rates = np.where(np.isnan(pvalues).all(0), np.nan, (pvalues <= 0.05).mean(0))
        print(f"{name:20}{rates[0]:12.3f}{rates[1]:8.3f}{rates[2]:8.3f}", flush=True)


def related_matrices(rng, n, strength):
    x = rng.normal(size=(n, 3))
    return pdist(strength * x + rng.normal(size=(n, 3))), pdist(x)


def one_matrix_fit(f, m):
    subjects = pd.DataFrame(index=range(len(squareform(m))))
    return UGEE.from_formula("f ~ m", subjects, pairwise={"f": f, "m": m}).fit()


def mantel_agreement(args):
    rng = np.random.default_rng(0)
    pvalues = []
    for strength in np.linspace(0, 0.7, 150):
        f, m = related_matrices(rng, 40, strength)
        ours = one_matrix_fit(f, m).permutation_test("m", 299, rng).pvalue
        theirs = mantel(squareform(f), squareform(m), permutations=299, seed=rng)[1]
        pvalues.append((ours, theirs))
    ours, theirs = np.array(pvalues).T
    print("One matrix on another: 150 data sets of 40 subjects, 299 permutations")
    print(f"correlation of p-values {np.corrcoef(ours, theirs)[0, 1]:.3f}")
    print(f"same decision at 5% {np.mean((ours <= 0.05) == (theirs <= 0.05)):.3f}")
    print(f"rejections: ours {sum(ours <= 0.05)}, Mantel {sum(theirs <= 0.05)}")


def cpu_seconds(function, *args, **kwargs):
    start = time.process_time()
    function(*args, **kwargs)
    return time.process_time() - start


def speed(args):
    print("CPU milliseconds a permutation; one fit; scikit-bio's Mantel")
    rng = np.random.default_rng(0)
    for n, count in (70, 999), (500, 999), (2000, 99):
        f, m = related_matrices(rng, n, 0.1)
        results = one_matrix_fit(f, m)
        ours = cpu_seconds(results.permutation_test, "m", count, rng, progress=False)
        fit = cpu_seconds(results.model.fit)
        theirs = cpu_seconds(mantel, squareform(f), squareform(m), permutations=count)
        print(
            f"n = {n:5} {1e3 * ours / count:8.2f} {1e3 * fit:8.2f} "
            f"{1e3 * theirs / count:8.2f}   ratio to Mantel {ours / theirs:.1f}"
        )


if __name__ == "__main__":
    parts = {"size": size, "mantel": mantel_agreement, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--draws", type=int, default=700)
    parser.add_argument("--designs", nargs="*", default=list(DESIGNS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        parts[part](arguments)
