"""Predicted means of pairs, with their standard errors and intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from .._messages import check_option
from .._typing import Floats
from ..estimation import wald
from ..estimation.covariance import LEAVE_ONE_OUT_TYPES
from ..formula.new_data import NewPairs
from .pair_results import PairResults


class PredictionResults:
    """What :meth:`UGEEResults.get_prediction` returns. As in GLM, the attributes
    are arrays, and :meth:`summary_frame` has the labels.

    Attributes
    ----------
    predicted_mean, se_mean, var_pred_mean : ndarray
        The estimated mean of each pair, and the uncertainty of that estimate. A
        pair's own response varies far more.
    predicted, se : ndarray
        Other names for the first two.
    df : ndarray
        Of the t reference; infinite for a normal one.
    row_labels : Index
    """

    def __init__(
        self, eta: Floats, se: Floats, df: Floats, link: Any, row_labels: Any
    ) -> None:
        self._eta, self._eta_se, self._link = eta, se, link
        with np.errstate(all="ignore"):
            self.predicted_mean = self.predicted = link.inverse(eta)
            self.se_mean = self.se = np.abs(link.inverse_deriv(eta)) * se
        self.df = df
        self.row_labels = row_labels

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    @property
    def var_pred_mean(self) -> Floats:
        return self.se_mean**2

    def conf_int(self, alpha: float = 0.05, *, method: str = "endpoint") -> Floats:
        """Intervals for the means, one row a pair.

        Parameters
        ----------
        alpha : float
        method : {"endpoint", "delta"}
            Transform the interval of the linear predictor, which keeps it in the
            family's range; or go a multiple of ``se_mean`` each way.
        """
        distinct, place = np.unique(self.df, return_inverse=True)
        reach = wald.critical_value(alpha, distinct)[place, None] * [-1, 1]
        if check_option("method", method, ("endpoint", "delta")) == "delta":
            return self.predicted_mean[:, None] + reach * self.se_mean[:, None]
        ends = self._eta[:, None] + reach * self._eta_se[:, None]
        if isinstance(self._link, links.Power) and self._link.power != 1:
            # These links are monotone on one side of zero only.
            ends = np.where(self._eta[:, None] > 0, ends.clip(min=0), ends)
        with np.errstate(all="ignore"):
            return np.sort(self._link.inverse(ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, by pair."""
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(table, self.row_labels, names)


class PredictionMethods(PairResults):
    def predict(self, exog: Any = None, transform: bool = True, **options: Any) -> Any:
        """The mean of each fitted pair, or of new pairs.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            Data of the kind that was fitted: subjects, for all their pairs (the
            fit's ``where`` is not applied); rows of a pair table; or rows of the
            design. By default, the fitted pairs.
        transform : bool
            If False, ``exog`` holds rows of the design even for a formula.
        left, right : DataFrame, optional
            Subjects to be paired row by row. A single row, which may be a Series or
            a dict, is paired with every row of the other side.
        pairwise : dict, optional
            The matrices that the formula's terms use, for the new subjects. With
            ``left`` and ``right``: labelled matrices, or one value for each pair.
        offset, exposure : float, array_like or str, optional
            In place of the model's own. One that the fit took from a column or an
            expression is otherwise taken from the new data.
        which : {"mean", "linear"}

        Returns
        -------
        Series or ndarray
            Labelled by (left, right) ids, or by a table's index. A pair with a
            missing value is NaN.
        """
        return self.model.predict(self.params, exog, transform=transform, **options)

    def _spread(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Standard errors and degrees of freedom, without the covariances."""
        sandwich = self._sandwich
        rows = contrasts @ sandwich.basis
        variance = np.einsum("ka,ka->k", rows @ sandwich.matrices[self.cov_type], rows)
        lost = sandwich.diverges(contrasts) | (variance < 0)
        if self.cov_type in LEAVE_ONE_OUT_TYPES:
            lost |= sandwich.rests_on_one_unit(contrasts)
        se = np.sqrt(np.where(lost, np.nan, variance))
        df = np.full(len(se), np.inf)
        if (varies := se > 0).any():
            df[varies] = self._contrast_df(contrasts[varies])
        return se, df

    def _average(self, pairs: NewPairs, link: Any, weights: Any) -> PredictionResults:
        size = len(pairs.known)
        weights = np.ones(size) if weights is None else np.asarray(weights, float)
        if weights.shape != (size,) or not (weights >= 0).all() or not weights.any():
            raise ValueError(
                f"agg_weights needs a weight of 0 or more for each of {size:,} pairs."
            )
        weights = weights / weights.sum()
        mean, gradient, seen = np.zeros(1), np.zeros((1, len(self.params))), 0
        for rows, x, offset in pairs.tiles():
            eta = x @ self.params + offset
            mean += weights[rows] @ link.inverse(eta)
            gradient += (weights[rows] * link.inverse_deriv(eta)) @ x
            seen += int(np.count_nonzero(weights[rows]))
        se, df = self._spread(gradient)
        if seen < np.count_nonzero(weights):
            mean[0] = se[0] = np.nan
        return PredictionResults(mean, se, df, links.Identity(), pd.Index(["average"]))

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
        *,
        left: Any = None,
        right: Any = None,
        pairwise: Any = None,
    ) -> PredictionResults:
        """Predicted means, with standard errors and confidence intervals.

        Parameters
        ----------
        exog, exposure, offset, transform, which, left, right, pairwise
            As in :meth:`predict`.
        average : bool
            Give one row, for the mean over the pairs, taking their covariates as
            fixed.
        agg_weights : array_like, optional
            The weight of each pair in that mean.
        row_labels : array_like, optional
            In place of the pairs' labels.

        Returns
        -------
        PredictionResults
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and
            ``summary_frame()``.
        """
        link = self.model._link_for(which or "mean")
        pairs = self.model._new_pairs(
            exog, transform, left, right, pairwise, offset, exposure
        )
        if average:
            return self._average(pairs, link, agg_weights)
        if agg_weights is not None:
            raise ValueError("agg_weights= is for average=True.")
        size = len(pairs.known)
        if row_labels is not None and len(row_labels) != size:
            raise ValueError(f"row_labels has {len(row_labels):,} for {size:,} pairs.")
        eta, se = np.full((2, size), np.nan)
        df = np.full(size, np.inf)
        for rows, x, shift in pairs.tiles():
            eta[rows] = x @ self.params + shift
            se[rows], df[rows] = self._spread(x)
        labels = pairs.labels if row_labels is None else row_labels
        return PredictionResults(eta, se, df, link, labels)
