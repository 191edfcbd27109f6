"""How often compare_score_test rejects a true submodel at 5%, on simulated data.

python benchmarks/score_test_size.py [draws]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.spatial.distance import pdist

from statsmodels_frm import UGEE
from statsmodels_frm.cov_struct import Exchangeable

RANK = {"family": sm.families.Binomial()}
LOG = {"family": sm.families.Poisson()}
# The true submodel, the terms that the larger model adds, and the options.
DESIGNS = {
    "rank, 1 df": ("pindex(y) ~ diff(x)", "diff(z)", RANK),
    "rank, 3 df": ("pindex(y) ~ diff(x)", "diff(z) + diff(g)", RANK),
    "distance, 2 df": ("d ~ absdiff(x)", "pair(b)", LOG),
    "distance, Exchangeable, 1 df": (
        "d ~ absdiff(x)",
        "absdiff(z)",
        LOG | {"cov_struct": Exchangeable()},
    ),
}


def pvalues(n, rng):
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    data["g"], data["b"] = np.resize(list("abc"), n), np.arange(n) % 2
    data["y"] = data.x + rng.gumbel(size=n)
    pairwise = {"d": pdist(rng.dirichlet(np.full(30, 0.5), n), "braycurtis")}
    for formula, more, options in DESIGNS.values():
        small, large = (
            UGEE.from_formula(text, data, pairwise=pairwise, **options)
            for text in (formula, f"{formula} + {more}")
        )
        yield large.compare_score_test(small.fit())["p-value"]


def main(draws):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    rates = {
        n: np.mean([np.less(list(pvalues(n, rng)), 0.05) for _ in range(draws)], 0)
        for n in (30, 100)
    }
    print(pd.DataFrame(rates, list(DESIGNS)))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
