"""Table 1 of Liu, Lin, Chen, Zhang and Tu (arXiv:2205.08036), on simulated counts.

python benchmarks/table1.py [--draws 1000] [--sizes 100 300 500]

Exits with status 1 if a target is missed.
"""

import argparse
import sys
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import digamma
from threadpoolctl import threadpool_limits
from tqdm import trange

from statsmodels_frm import UGEE

BETA = np.array([3.0, 3.0])
SHAPE = 10.0  # the paper's "dispersion": zeta is its reciprocal
VARIANCES = ("negbin", "proportional", "constant", "auto")
COV_TYPES = ("hajek", "dyadic", "robust")
DYADIC_FROM = 300  # below this, "dyadic" is known to run low

# As printed, so that the rounding is known: "Asy." and "Emp." of b0, then of b1.
# The working MLE has only "Asy.", which stands for both.
PAPER = {
    100: {
        "MLE": "0.0002 0.0002 0.0001 0.0001",
        "negbin": "0.0002 0.0002 0.0001 0.0001",
        "proportional": "0.0007 0.0007 0.0005 0.0005",
        "constant": "0.0060 0.0062 0.0028 0.0029",
    },
    300: {
        "MLE": "1.79e-05 1.79e-05 1.49e-05 1.49e-05",
        "negbin": "1.77e-05 1.82e-05 1.47e-05 1.46e-05",
        "proportional": "7.53e-05 7.36e-05 5.12e-05 4.98e-05",
        "constant": "0.0007 0.0007 0.0003 0.0003",
    },
    500: {
        "MLE": "6.33e-06 6.33e-06 5.28e-06 5.28e-06",
        "negbin": "6.27e-06 6.21e-06 5.23e-06 5.08e-06",
        "proportional": "2.73e-05 2.65e-05 1.85e-05 1.78e-05",
        "constant": "0.0002 0.0002 0.0001 0.0001",
    },
}


def draw(rng, n):
    """The subjects' x, and each pair's sum of x and count, in condensed order."""
    x = rng.uniform(size=n)
    i, j = np.triu_indices(n, 1)
    total = x[i] + x[j]
    mu = np.exp(BETA[0] + BETA[1] * total)
    return x, total, rng.negative_binomial(SHAPE, SHAPE / (SHAPE + mu)).astype(float)


def working_mle(total, f):
    """The negative binomial MLE that takes pairs for independent: its coefficients,
    their variances and zeta. The shape is orthogonal to them, so it steps apart."""
    exog = np.array([np.ones_like(total), total])
    beta = np.linalg.solve(exog @ exog.T, exog @ np.log(f + 0.5))
    shape = 1 / np.var(f / np.exp(beta @ exog))
    for _ in range(100):
        mu = np.exp(beta @ exog)
        share = shape / (shape + mu)
        information = (exog * (share**2 * mu * (1 + f / shape))) @ exog.T
        step = np.linalg.solve(information, exog @ (share * (f - mu)))
        scores = digamma(f + shape) - digamma(shape) + np.log(share)
        scores += (mu - f) / (shape + mu)
        stretch = scores.sum() / (scores @ scores) / shape
        beta, shape = beta + step, shape * np.exp(stretch)
        if np.abs(step).max() < 1e-7 and abs(stretch) < 1e-5:
            return beta, np.diag(np.linalg.inv(information)), 1 / shape
    raise RuntimeError("The working MLE did not converge.")


def check_mle():
    _, total, f = draw(np.random.default_rng(0), 100)
    beta, variances, zeta = working_mle(total, f)
    peer = sm.NegativeBinomial(f, sm.add_constant(total)).fit(
        [*BETA, 1 / SHAPE], method="newton", disp=False
    )
    np.testing.assert_allclose([*beta, zeta], peer.params, rtol=1e-5)
    np.testing.assert_allclose(variances, peer.bse[:2] ** 2, rtol=1e-3)
    print("The working MLE agrees with statsmodels' NegativeBinomial.")


def variances_of(results, cov_type):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*variance .* is negative")
        variances = np.array(results.standard_errors(cov_type)) ** 2
        if np.isnan(variances).any():  # a negative one counts in the mean too
            return np.diag(results.model.fit(cov_type=cov_type).cov_params())
    return variances


def fits(x, total, f):
    """One record for each method and coefficient."""
    beta, variances, _ = working_mle(total, f)
    for k in (0, 1):
        yield {"method": "MLE", "b": k, "mean": beta[k], "model": variances[k]}
    for variance in VARIANCES:
        model = UGEE.from_formula(
            "f ~ pairsum(x)",
            pd.DataFrame({"x": x}),
            pairwise={"f": f},
            family=sm.families.Poisson(),
            variance=variance,
        )
        results = model.fit(n_jobs=1, progress=False)
        if not results.converged:
            raise RuntimeError(f"variance={variance!r} did not converge.")
        estimated = {kind: variances_of(results, kind) for kind in COV_TYPES}
        intervals = np.array(results.conf_int())
        for k, (lower, upper) in enumerate(intervals):
            yield {
                "method": variance,
                "b": k,
                "mean": results.params.iloc[k],
                **{kind: values[k] for kind, values in estimated.items()},
                "coverage": float(lower <= BETA[k] <= upper),
            }


def simulate(n, draws):
    rng = np.random.default_rng(n)
    records = [
        record
        for _ in trange(draws, desc=f"n = {n}", leave=False, disable=None)
        for record in fits(*draw(rng, n))
    ]
    grouped = pd.DataFrame(records).groupby(["method", "b"], sort=False)
    table = grouped.mean().assign(empirical=grouped["mean"].var())
    for method, printed in PAPER[n].items():
        for k, figures in enumerate(np.reshape(printed.split(), (2, 2))):
            table.loc[(method, k), ["paper asy.", "paper emp."]] = figures
    return table


def is_near(value, printed):
    """Within 15% of some number that rounds to the printed one."""
    half = 10.0 ** Decimal(printed).as_tuple().exponent / 2
    return 0.85 * (float(printed) - half) <= value <= 1.15 * (float(printed) + half)


def targets(n, table):
    """(what, the ratio to its reference, whether it is met) for each target."""
    for (method, k), row in table.iterrows():
        name = f"{method} b{k}"
        if method == "auto":
            ratio = row["empirical"] / table.loc[("negbin", k), "empirical"]
            yield f"{name}: empirical / negbin's, 10%", ratio, abs(ratio - 1) <= 0.1
            continue
        compared = {"empirical": "paper emp."}
        if method == "MLE":
            compared["model"] = "paper asy."
        elif n >= DYADIC_FROM:
            compared["dyadic"] = "paper asy."
        for ours, theirs in compared.items():
            ratio, met = row[ours] / float(row[theirs]), is_near(row[ours], row[theirs])
            yield f"{name}: {ours} / {theirs}, 15% beyond rounding", ratio, met


def show(table):
    variances = ["empirical", "model", *COV_TYPES]
    formats = dict.fromkeys(variances, "{:.2e}".format)
    formats |= {"mean": "{:.4f}".format, "coverage": "{:.3f}".format}
    columns = ["mean", "paper emp.", "paper asy.", *variances, "coverage"]
    print(table[columns].to_string(formatters=formats, na_rep="-"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--sizes", type=int, nargs="+", choices=PAPER, default=[*PAPER])
    args = parser.parse_args()
    check_mle()
    verdicts = []
    for n in args.sizes:
        print(f"\nn = {n}, {args.draws} draws; coverage is of 95% robust intervals")
        with threadpool_limits(1):
            table = simulate(n, args.draws)
        show(table)
        for name, ratio, met in targets(n, table):
            print(f"{'met' if met else 'MISSED':7}{ratio:5.2f}  {name}", flush=True)
            verdicts.append(met)
    print(f"\n{sum(verdicts)} of {len(verdicts)} targets met.")
    return not all(verdicts)


if __name__ == "__main__":
    sys.exit(main())
