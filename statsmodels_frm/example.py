"""A first fit on real data: ``python -m statsmodels_frm.example``."""

if __name__ == "__main__":
    import statsmodels.api as sm

    from statsmodels_frm import UGEE

    # Fair (1978): how 6,366 women rated their marriage, from 1 to 5.
    women = sm.datasets.fair.load_pandas().data
    model = UGEE.from_formula(
        "pindex(rate_marriage) ~ diff(yrs_married) + diff(children) + diff(religious)",
        women,
        family=sm.families.Binomial(),
    )
    print(model.fit(method="direct").summary())
