"""Coverage of 95% intervals and size of 5% tests, on simulated data.

python benchmarks/coverage.py [independence exchangeable propensity power]

A draw counts for a coefficient if the fit converged and its default standard error
is a number, and for the joint test if that holds for every coefficient tested. The
other draws, in which a user gets a warning and no interval, are reported as "lost".
In a draw that counts, a negative "dyadic" variance is a miss, or a rejection.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from designs import DESIGNS, confounded, wrong_mean
from scipy import special

from statsmodels_frm.cov_struct import Exchangeable

COV_TYPES = ("robust", "hajek", "dyadic", "jackknife", "naive")
SIZES = (20, 40, 100, 300)


def fitted(draw, **options):
    """The results, unlabelled; None if the fit failed or left a term out."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            results = draw.fit(**options)._results
        except ValueError:
            return None
    usable = results.converged and len(results.params) == len(draw.truth)
    return results if usable else None


def by_default(results, truth):
    """Whether each coefficient is covered, then whether the joint test of the
    slopes rejects their true values. NaN for what does not count."""
    out = np.full(len(truth) + 1, np.nan)
    if results is not None:
        lower, upper = results.conf_int().T
        out[:-1] = np.where(
            np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper)
        )
        slopes = slice(results.model.k_constant, None)
        if np.isfinite(lower[slopes]).all():
            constraints = np.eye(len(truth))[slopes], truth[slopes]
            out[-1] = results.wald_test(constraints).pvalue < 0.05
    return out


def by_cov_type(draw):
    """`by_default` for each cov_type; all but the first use normal references."""
    results = fitted(draw)
    out = np.tile(by_default(results, draw.truth), (len(COV_TYPES), 1))
    if results is None:
        return out
    error, slopes = results.params - draw.truth, slice(results.model.k_constant, None)
    for row, cov_type in zip(out[1:], COV_TYPES[1:], strict=True):
        cov = results._sandwich.cov(cov_type)  # cov_params() of a fit with this type
        row[:-1] = error**2 <= special.chdtri(1, 0.05) * np.diag(cov)
        if not np.isnan(row[-1]):
            values, vectors = np.linalg.eigh(cov[slopes, slopes])
            wald = ((error[slopes] @ vectors) ** 2 / values).sum()
            row[-1] = values[0] <= 0 or wald > special.chdtri(len(values), 0.05)
    out[:, np.isnan(out[0])] = np.nan
    return out


def with_correlation(draw):
    """Three rows: `by_default` under Exchangeable; the estimates, then whether
    compare_independence() rejects; the estimates under Independence."""
    results = fitted(draw, cov_struct=Exchangeable())
    out = np.tile(by_default(results, draw.truth), (3, 1))
    if np.isnan(out).any():
        out[1:] = np.nan
    else:
        out[1] = *results.params, results.compare_independence().pvalue < 0.05
        out[2, :-1] = results._independence.params
    return out


def with_propensity(draw):
    """The estimate, its standard error and whether it covers: for the fitted Logit,
    and for the same weights taken as fixed."""
    treated = draw.options["weights"].predict()
    fixed = 1 / np.where(draw.data["t"] == 1, treated, 1 - treated)
    out = []
    for results in fitted(draw), fitted(draw, weights=fixed):
        lower, upper = results.conf_int()[0]
        out.append([*results.params, *results.bse, lower <= draw.truth[0] <= upper])
    return out


def rejects_mean(draw):
    return fitted(draw, cov_struct=Exchangeable()).compare_independence().pvalue < 0.05


@dataclass
class Study:
    draws: int = 2000
    store: Path | None = None

    def cell(self, measure, design, n, draws=None):
        """`measure` of each draw. A draw has its own seed, so a run can be extended."""
        draws = draws or self.draws
        path = (
            self.store and self.store / f"{measure.__name__}-{design.__name__}-{n}.npy"
        )
        found = list(np.load(path)) if path and path.exists() else []
        if len(found) < draws:
            for k in range(len(found), draws):
                rng = np.random.default_rng([k, n, *design.__name__.encode()])
                found.append(measure(design(rng, n)))
            if path:
                np.save(path, found)
        return np.array(found[:draws], dtype=float)

    def independence(self, sizes=SIZES):
        """Coverage, lowest to highest coefficient; then the joint test's size."""
        coverage, size = {}, {}
        for name, design in DESIGNS.items():
            for n in sizes:
                found = self.cell(by_cov_type, design, n)
                rates = np.nanmean(found, axis=0)
                spans = [f"{r.min():.3f}-{r.max():.3f}" for r in rates[:, :-1]]
                coverage[name, n] = [*spans, np.isnan(found[:, 0, -1]).sum()]
                size[name, n] = rates[:, -1]
        return [
            pd.DataFrame(coverage, [*COV_TYPES, "lost"]).T,
            pd.DataFrame(size, COV_TYPES).T,
        ]

    def exchangeable(self, sizes=SIZES[:3]):
        """Exchangeable, by coefficient; it divides the variance by the gain."""
        rows = {}
        for name in "ACDE":
            for n in sizes:
                found = self.cell(with_correlation, DESIGNS[name], n)
                rates = np.nanmean(found, axis=0)
                _, own, plain = np.nanvar(found[..., :-1], axis=0)
                rows[name, n] = {
                    "gain": " ".join(f"{gain:.2f}" for gain in plain / own),
                    "coverage": " ".join(f"{rate:.3f}" for rate in rates[0, :-1]),
                    "joint size": f"{rates[0, -1]:.3f}",
                    "comparison size": f"{rates[1, -1]:.3f}",
                    "lost": np.isnan(found[:, 1, -1]).sum(),
                }
        return [pd.DataFrame(rows).T]

    def propensity(self, sizes=(300,)):
        """Root mean squared standard error over the estimates' own spread."""
        rows = {}
        for n in sizes:
            found = self.cell(with_propensity, confounded, n).transpose(1, 2, 0)
            for name, (params, bse, covered) in zip(
                ("Logit", "fixed"), found, strict=True
            ):
                rows[name, n] = np.sqrt(np.mean(bse**2)) / params.std(), covered.mean()
        return [pd.DataFrame(rows, ["se / sd", "coverage"]).T]

    def power(self, sizes=SIZES):
        """Power of compare_independence(), from a tenth of the draws."""
        draws = max(self.draws // 10, 1)
        rates = {n: self.cell(rejects_mean, wrong_mean, n, draws).mean() for n in sizes}
        return [pd.DataFrame(rates, ["power"])]


def main():
    parts = ["independence", "exchangeable", "propensity", "power"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {parts}; by default, all")
    parser.add_argument("--draws", type=int, default=Study.draws)
    parser.add_argument("--sizes", type=int, nargs="+", help="other values of n")
    parser.add_argument(
        "--store",
        type=Path,
        help="a folder of finished draws, to resume from; empty it if the code changes",
    )
    args = parser.parse_args()
    if set(args.parts) - set(parts):
        parser.error(f"the parts are {parts}")
    if args.store:
        args.store.mkdir(exist_ok=True)
    for part in args.parts or parts:
        run = getattr(Study(args.draws, args.store), part)
        print(f"\n{run.__doc__}", flush=True)
        for table in run(args.sizes) if args.sizes else run():
            print(table.to_string(float_format="{:.3f}".format), flush=True)


if __name__ == "__main__":
    main()
