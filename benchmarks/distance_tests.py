"""Size and power of distance_tests beside scikit-bio, on simulated data.

python benchmarks/distance_tests.py [main other] [--draws 1000] [--only shift]

Prints the percentage of draws that reject at the 5% level.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from skbio import DistanceMatrix
from skbio.stats.distance import permanova, permdisp
from threadpoolctl import threadpool_limits

from statsmodels_frm import UGEE

TESTS = ["overall", "dispersion", "location"]
SMALL, LARGE = (20, 40), (50, 100)


def levels(sizes):
    return pd.DataFrame({"g": np.repeat(np.arange(len(sizes)), sizes)})


def normal(rng, sizes, dims, spread=1.0, shift=0.0):
    """The first, and smaller, level is the one that is spread out or shifted."""
    points = rng.normal(size=(sum(sizes), dims))
    points[: sizes[0]] *= spread
    points[: sizes[0], 0] += shift
    return levels(sizes), pdist(points, "sqeuclidean"), {}


def bray_curtis(rng, sizes, dims):
    shares = rng.dirichlet(np.full(dims, 0.5), sum(sizes))
    return levels(sizes), pdist(shares, "braycurtis"), {}


def repeated(rng, sizes, dims):
    """Two visits of each person, with a correlation of one half."""
    people = levels(sizes).rename_axis("person").reset_index()
    data = people.loc[people.index.repeat(2)].reset_index(drop=True)
    points = rng.normal(size=(len(people), dims))[data["person"]]
    points += rng.normal(size=points.shape)
    return data, pdist(points, "sqeuclidean"), {"groups": "person"}


def confounded(rng, sizes, dims):
    """x moves the points, and its mean is 1 higher in the second level."""
    data = levels(sizes)
    data["x"] = data["g"] + rng.normal(size=len(data))
    points = rng.normal(size=(len(data), dims))
    points[:, 0] += data["x"]
    return data, pdist(points, "sqeuclidean"), {}


def study(name):
    """Each row's title, sizes, dimensions and generator."""
    if name == "other":
        yield "Bray-Curtis", SMALL, 30, bray_curtis
        yield "two visits", SMALL, 30, repeated
        yield "three levels", (20, 20, 20), 3, normal
        yield "confounder", SMALL, 3, confounded
        return
    for title in ("identical", "unequal spread", "shift"):
        for sizes in (SMALL, LARGE):
            for dims, distance in ((3, 3.0), (100, 5.6)):
                # Shifts shrink with the sample, to keep the power near one half.
                change = {
                    "unequal spread": {"spread": 1.5},
                    "shift": {"shift": distance / np.sqrt(sizes[0])},
                }
                yield title, sizes, dims, partial(normal, **change.get(title, {}))


def peers(data, distances, squared, rng, with_permdisp):
    # scikit-bio squares the distances itself.
    matrix = DistanceMatrix(np.sqrt(distances) if squared else distances)
    grouping = data["g"].to_numpy()
    yield "permanova", permanova(matrix, grouping, permutations=99, seed=rng)
    if with_permdisp:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # about the ordination
            options = {"permutations": 19, "dimensions": 0, "seed": rng}
            yield "permdisp", permdisp(matrix, grouping, test="centroid", **options)


def rejections(make, sizes, dims, draws, seed):
    rng, shuffles = np.random.default_rng(seed).spawn(2)
    pvalues = []
    for draw in range(draws):
        data, distances, options = make(rng, sizes, dims)
        formula = "d ~ pair(g)" + (" + sqdiff(x)" if "x" in data else "")
        model = UGEE.from_formula(formula, data, pairwise={"d": distances}, **options)
        found = model.fit(n_jobs=1).distance_tests("g")["pvalue"].to_dict()
        # permdisp is slow, so it sees one draw in five.
        others = peers(
            data, distances, make is not bray_curtis, shuffles, draw % 5 == 0
        )
        pvalues.append(found | {name: test["p-value"] for name, test in others})
    table = pd.DataFrame(pvalues)
    assert table[TESTS].notna().all(axis=None)
    return 100 * (table <= 0.05).sum() / table.count()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["main", "other"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", default="", help="the start of the rows to run")
    arguments = parser.parse_args()
    print("data, subjects, dimensions", *TESTS, "permanova, permdisp", sep=", ")
    for name in arguments.studies:
        if name not in ("main", "other"):
            parser.error(f"{name!r} is neither 'main' nor 'other'")
        for row, (title, sizes, dims, make) in enumerate(study(name)):
            label = f"{title}, {' + '.join(map(str, sizes))}, {dims}"
            if label.startswith(arguments.only):
                rates = rejections(make, sizes, dims, arguments.draws, [len(name), row])
                print(label, *rates.round(1), sep=", ", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
