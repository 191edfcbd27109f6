"""Against R, on real data."""

import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from statsmodels_frm import UGEE

FEV = "pindex(FEV) ~ diff(Age) + diff(Smoke) + diff(Sex)"
GRAVITY = " ~ np.log(gdp_exporter) + np.log(gdp_importer) + distance"


def check(results, expected):
    assert_allclose(results.params, expected["params"], rtol=1e-6)
    if "bse" in expected:
        assert_allclose(results.bse, expected["bse"], rtol=1e-6)


@pytest.mark.parametrize("method", ["direct", "interpolate"])
@pytest.mark.parametrize(
    ("key", "formula", "link"),
    [
        ("fev_logit", FEV, "Logit"),
        ("fev_probit", FEV, "Probit"),
        (
            "fev_interaction",
            "pindex(FEV) ~ diff(Smoke) + diff(Sex) + diff(Age) + diff(Smoke * Sex)",
            "Logit",
        ),
    ],
)
def test_pim(reference, peer_values, key, formula, link, method):
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    model = UGEE.from_formula(
        formula, pd.read_csv(reference / "data/fev.csv"), family=family
    )
    results = model.fit(
        cov_type="dyadic", cov_kwds={"bread": "observed"}, method=method
    )
    check(results, peer_values[key])


def test_pim_on_engel(peer_values):
    model = UGEE.from_formula(
        "pindex(foodexp) ~ diff(np.log(income))",
        sm.datasets.engel.load_pandas().data,
        family=sm.families.Binomial(),
    )
    check(model.fit(cov_type="dyadic"), peer_values["engel_logit"])


@pytest.mark.parametrize(
    ("key", "terms", "family"),
    [
        ("mite_log", "pair(Shrub) + pair(Topo) + absdiff(WatrCont / 100)", "Poisson"),
        ("mite_mrm", "dist(x, y) + absdiff(WatrCont)", "Gaussian"),
    ],
)
def test_mites(reference, peer_values, key, terms, family):
    sites = pd.read_csv(
        reference / "data/mite_sites.csv", index_col=0, keep_default_na=False
    )
    bc = pd.read_csv(reference / "data/mite_braycurtis.tsv", sep="\t", index_col=0)
    model = UGEE.from_formula(
        f"bc ~ {terms}",
        sites,
        pairwise={"bc": bc},
        family=getattr(sm.families, family)(),
    )
    check(model.fit(cov_type="hajek"), peer_values[key])


@pytest.mark.parametrize(
    ("key", "response", "family"),
    [
        ("trade_poisson", "exports", "Poisson"),
        ("trade_linear", "np.log1p(exports)", "Gaussian"),
    ],
)
def test_trade(reference, peer_values, key, response, family):
    model = UGEE.from_formula(
        response + GRAVITY,
        pd.read_csv(reference / "data/trade.csv"),
        pairs=("exporter", "importer"),
        family=getattr(sm.families, family)(),
    )
    check(model.fit(cov_type="dyadic"), peer_values[key])
