"""What an estimated working variance gains and costs, on simulated data.

python benchmarks/variances.py [--draws 300]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from statsmodels.genmod.families import Binomial, Gaussian, Poisson, varfuncs
from threadpoolctl import threadpool_limits

from statsmodels_frm import UGEE

# Each design gives the arguments of from_formula, and the true slopes.


def sparse_counts(rng, data, i, j):
    """Three in four are zero; subject effects, and an exponential mixture."""
    x, z, a = data.x.to_numpy(), data.z.to_numpy(), rng.gamma(3, 1 / 3, len(data))
    mu = np.exp(-1 + 0.7 * (z[i] + z[j]) - abs(x[i] - x[j]))
    f = rng.geometric(1 / (1 + mu * a[i] * a[j])) - 1.0
    return "f ~ pairsum(z) + absdiff(x)", f, Poisson(), [0.7, -1]


def bray_curtis(rng, data, i, j):
    """No effects, so the means barely vary."""
    data["g"] = np.arange(len(data)) % 3 == 0
    f = pdist(rng.dirichlet([0.5] * 30, len(data)), "braycurtis")
    return "f ~ pair(g) + absdiff(z)", f, Poisson(), [0, 0, 0]


def squared_differences(rng, data, i, j):
    """Very skewed, with a variance of 2 mu^2."""
    data["y"] = data.z + rng.normal(size=len(data))
    return "sqdiff(y) ~ sqdiff(z)", None, Gaussian(), [1]


def uneven_subjects(rng, data, i, j):
    """Subject effects whose spread grows elevenfold with x."""
    x = data.x.to_numpy()
    a = rng.normal(size=len(x)) * (0.2 + 2 * x**2)
    f = 20 + 10 * (x[i] + x[j]) + a[i] + a[j] + rng.normal(0, 0.3, len(i))
    return "f ~ pairsum(x)", f, Gaussian(), [10]


def ranks(rng, data, i, j):
    """The family's variance is right, so there is nothing to gain."""
    data["y"] = data.z + data.x + rng.gumbel(size=len(data))
    return "pindex(y) ~ diff(z) + diff(x)", None, Binomial(), [1, 1]


DESIGNS = {
    sparse_counts: ["negbin", "power", "auto"],
    bray_curtis: ["power", "auto"],
    squared_differences: ["power", "auto", varfuncs.mu_squared],
    uneven_subjects: ["power", "auto"],
    ranks: ["auto"],
}


def one_fit(data, formula, f, family, truth, variance):
    pairwise = None if f is None else {"f": f}
    model = UGEE.from_formula(
        formula, data, pairwise=pairwise, family=family, variance=variance
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(n_jobs=1, progress=False)
    lower, upper = np.array(results.conf_int())[-len(truth) :].T
    errors = np.array(results.params)[-len(truth) :] - truth
    covered = (lower <= truth) & (truth <= upper)
    return errors**2, covered, np.full(len(truth), bool(caught))


def safety(design, n, draws):
    rng, choices = np.random.default_rng(n), [None, *DESIGNS[design]]
    fits = []
    for _ in range(draws):
        data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(size=n)})
        case = design(rng, data, *np.triu_indices(n, 1))
        fits.append([one_fit(data, *case, choice) for choice in choices])
    means = np.mean(fits, axis=0)
    for choice, (squares, covered, warned) in zip(choices, means, strict=True):
        label = "mu^2" if callable(choice) else choice or "family"
        print(
            f"{design.__name__:20}{n:4}  {label:7}{np.mean(squares / means[0, 0]):6.2f}"
            f"{covered.mean():10.3f}{warned[0]:8.3f}",
            flush=True,
        )


def least_squares(draws):
    """Both estimators of zeta and of tau2, at Table 1's means for 100 subjects."""
    rng = np.random.default_rng(0)
    i, j = np.triu_indices(100, 1)
    errors = []
    for _ in range(draws):
        x = rng.uniform(size=100)
        exog = np.column_stack([np.ones(len(i)), x[i] + x[j]])
        mu = np.exp(exog @ [3, 3])
        row = []
        for variance, shape in (("negbin", 10), ("proportional", mu / 2)):
            f = rng.negative_binomial(shape, shape / (shape + mu))
            results = UGEE(f, exog, family=Poisson(), variance=variance).fit(n_jobs=1)
            fitted = np.exp(exog @ results.params)
            squares, ours = (f - fitted) ** 2, results.variance_params.iloc[0]
            if variance == "negbin":
                plain = (squares - fitted) @ fitted**2 / np.sum(fitted**4)
                row += [plain / 0.1 - 1, ours / 0.1 - 1]
            else:
                row += [squares @ fitted / (fitted @ fitted) / 3 - 1, ours / 3 - 1]
        errors.append(row)
    spread = np.sqrt(np.mean(np.square(errors), axis=0)).reshape(2, 2)
    print("Relative root mean squared error of the variance's parameter")
    print(pd.DataFrame(spread, ["zeta", "tau2"], ["plain", "weighted"]).round(3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    draws = parser.parse_args().draws
    least_squares(draws)
    print("\nMean squared error over the family's, and 95% coverage; means over slopes")
    print(f"{'design':20}{'n':>4}  {'':7}{'error':>6}{'coverage':>10}{'warned':>8}")
    for design in DESIGNS:
        for n in (30, 100):
            safety(design, n, draws)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
