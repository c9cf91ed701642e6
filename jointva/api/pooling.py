"""`pool`, which combines the fits of multiply imputed data sets, and its result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import pandas as pd

from ..aliases import Changes, Contrasts, Covariates, Holding, Number, Numbers, ParameterKeys, ProgressOption
from ..errors import FormulaError
from ..inference.contrasts.changes import ChangeRequest
from ..inference.pooling.estimates import PooledFits, pool_fits
from ..inference.pooling.summary import summarise_pool
from ..parameters.names import key_index
from ..parameters.user_values import find_key
from ..report.summary import Summary
from .model import JointModel
from .results import JointResults, fitted_model_of


class PooledResults:
    """The fits of multiply imputed data sets, combined by Rubin's rules, as `pool` returns them.

    Start with `summary`. The keys of the parameters are those of `JointResults`. Tests and intervals use Student's t,
    with Barnard and Rubin's degrees of freedom.

    Examples
    --------
    The examples of all the methods use this ``pooled``. Noise in the ages stands in for imputation here.

    >>> import numpy as np
    >>> import jointva as jv
    >>> pbc2 = jv.datasets.load_pbc2()
    >>> noise = np.random.default_rng(1).normal(0, 2, (5, 313))
    >>> imputed = [pbc2.assign(age=pbc2["age"] + by_id[pbc2["id"]]) for by_id in noise]
    >>> bili = {"bili": "log(serBilir) ~ year + (year | id)"}
    >>> death = {"death": "Surv(years, status2) ~ age + value(bili)"}
    >>> pooled = jv.pool([jv.JointModel(bili, death, table, time="year").fit() for table in imputed])
    >>> pooled
    <PooledResults of bili, death: 5 imputations>
    """

    def __init__(self, pooled: PooledFits) -> None:
        self._pooled = pooled

    def __repr__(self) -> str:
        fits = self._pooled.fits
        n_refitted = len(self._pooled.refitted)
        remark = f", {n_refitted} fitted again with the first's knots, scales and levels" if n_refitted else ""
        return f"<PooledResults of {', '.join(fits[0].specs.names)}: {len(fits)} imputations{remark}>"

    @property
    def fits(self) -> list[JointResults]:
        """The fits that were pooled, which all have the first's knots, scales and levels.

        Returns
        -------
        list of JointResults
            In the order given. One that had other knots, scales or levels is replaced by its new fit.
        """
        return [JointResults(fit) for fit in self._pooled.fits]

    @property
    def params(self) -> pd.Series:
        """The pooled coefficients, which are the means over the fits.

        Returns
        -------
        Series
            Indexed by (submodel, term).
        """
        return self._pooled.coefficient_table()["coef"]

    @property
    def bse(self) -> pd.Series:
        """The standard errors, from the variance within the fits and that between them.

        Returns
        -------
        Series
            Indexed as `params`. A fixed coefficient has zero.
        """
        return self._pooled.coefficient_table()["se"]

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients divided by their standard errors.

        Returns
        -------
        Series
            Indexed as `params`. A fixed coefficient has NaN.
        """
        return self._pooled.coefficient_table()["t"]

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of t tests that each coefficient is zero.

        Returns
        -------
        Series
            Indexed as `params`. A fixed coefficient has NaN.
        """
        return self._pooled.coefficient_table()["p"]

    @property
    def df(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom.

        Returns
        -------
        Series
            Indexed as `params`. A fixed coefficient has NaN.
        """
        return self._pooled.coefficient_table()["df"]

    @property
    def fmi(self) -> pd.Series:
        """The fractions of missing information, as R's mice defines them.

        Returns
        -------
        Series
            Indexed as `params`. A fixed coefficient has NaN.
        """
        return self._pooled.coefficient_table()["fmi"]

    def cov_params(self) -> pd.DataFrame:
        """Return the total covariance matrix of the pooled coefficients.

        Returns
        -------
        DataFrame
            Its rows and columns are indexed as `params`.

        Examples
        --------
        >>> pooled.cov_params().shape
        (10, 10)
        """
        return self._pooled.covariance()

    def conf_int(self, alpha: float = 0.05, params: ParameterKeys | None = None) -> pd.DataFrame:
        """Compute confidence intervals of coefficients or variance components.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.
        params : key or list of keys, optional
            The parameters; by default every coefficient. See "Parameter keys" in `JointResults`.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed by (submodel, term).

        Raises
        ------
        FormulaError
            If a key is unknown or ambiguous, or ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> pooled.conf_int(params="value(bili)").round(1)
                              lower  upper
        submodel term
        death    value(bili)    1.1    1.5
        """
        limits = self._pooled.coefficient_table(alpha)[["lower", "upper"]]
        if params is None:
            return limits
        layout = self._pooled.fits[0].layout
        keys = [find_key(layout, key) for key in ([params] if isinstance(params, str | tuple) else params)]
        of_all = [*limits.to_numpy(), *self.variance_components(alpha)[["lower", "upper"]].to_numpy()]
        return pd.DataFrame([of_all[layout.all_keys.index(key)] for key in keys], key_index(keys), limits.columns)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pool the standard deviations on the log scale, and the correlations on that of Fisher's z.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``se``, ``lower`` and ``upper`` on the components' own scale, and ``df`` and
            ``fmi``. A component that any fit has at the edge of its range gets only an estimate, the plain mean.

        Raises
        ------
        FormulaError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> print(pooled.variance_components().loc[("bili", "sd(Intercept)"), "estimate"].round(1))
        1.0
        """
        return self._pooled.variance_components(alpha)

    def contrast(
        self,
        contrasts: Contrasts,
        *,
        changes: Changes | None = None,
        at: Covariates | None = None,
        times: Numbers | None = None,
        since: Number | None = None,
        holding: Holding | None = None,
        exp: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Pool combinations of the coefficients, or the effects of changes, as `JointResults.contrast` gives them.

        A standard deviation is the same for all the fits: the root of the mean of their variances.

        Parameters
        ----------
        contrasts : dict, list, key or str
            Weights by key, or a list or dict of such contrasts. With ``changes``, the name of a marker or event.
        changes : dict, optional
            For each variable, a rise, "sd", "doubling", or the values to compare.
        at : dict, optional
            The values of other variables on which the effect depends.
        times : float or list of float, optional
            The times at which to compare.
        since : float, optional
            A time whose contrast is subtracted.
        holding : {"markers", "random effects"}, optional
            What stays the same in a hazard when a covariate of a linked marker changes.
        exp : bool, default False
            Whether to give ratios. Their logs are pooled.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            The table of `JointResults.contrast`, with the further columns ``df`` and ``fmi``.

        Raises
        ------
        FormulaError
            As for `JointResults.contrast`.

        Examples
        --------
        >>> print(pooled.contrast({"age": 10}, exp=True)["estimate"].round(1).item())
        1.8
        """
        return self._pooled.contrasts(contrasts, ChangeRequest(changes, at, times, since, holding), exp, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the pooled coefficients, hazard ratios and variance components.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        Summary
            It prints as text, and gives HTML, LaTeX or a table. The table has ``t`` in place of ``z``, and ends with
            ``df`` and ``fmi``.

        Raises
        ------
        FormulaError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> "No. Imputations:" in pooled.summary().as_text()
        True
        """
        return summarise_pool(self._pooled, alpha)


def pool(
    fits: Iterable[JointResults],
    *,
    df_complete: Number | None = None,
    refit: bool | None = None,
    progress: ProgressOption = "auto",
) -> PooledResults:
    """Combine the fits of one model to multiply imputed data sets, by Rubin's rules.

    A formula learns its knots, scales and levels from the rows, so ``ns(age, 3)`` or ``scale(age)`` can mean something
    else in each data set. Any fit in which it does is made again with those of the first fit.

    Parameters
    ----------
    fits : list of JointResults
        Two or more fits with the same formulas and options, one for each imputed data set.
    df_complete : float, optional
        The degrees of freedom that complete data would have. The default for a marker is its subjects less its
        coefficients, and for an event its events less its effects. It is at most one less than the subjects or
        clusters, which is that of the variance components. ``np.inf`` gives Rubin's rule for large samples.
    refit : bool, optional
        Whether to fit a data set again if its knots, scales or levels differ from the first's. The default does so
        with a warning. True gives no warning, and False makes it an error.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar while fits are made again, as for `JointModel.fit`.

    Returns
    -------
    PooledResults
        The pooled estimates, with their intervals, contrasts and summary.

    Raises
    ------
    FormulaError
        If there are fewer than two fits, or they differ in a formula or an option.
    DataError
        If the fits cannot share their columns, as when only some data sets have a level of a factor; or if they do
        not, and ``refit=False``.
    JointVAError
        If a fit was made with ``hessian=None``, or has to be made again and was saved without its data.

    Warns
    -----
    ConvergenceWarning
        If a fit did not converge. It is pooled with the rest.
    DataWarning
        If the fits have different numbers of subjects or rows, or all seem to be of one data set; and by default if
        any is made again.

    Examples
    --------
    Noise in the ages stands in for imputation here.

    >>> import numpy as np
    >>> import jointva as jv
    >>> patients = jv.datasets.load_pbc2().drop_duplicates("id")
    >>> rng = np.random.default_rng(1)
    >>> imputed = [patients.assign(age=rng.normal(patients["age"], 2)) for _ in range(5)]
    >>> death = {"death": "Surv(years, status2) ~ scale(age)"}
    >>> fits = [jv.JointModel(events=death, data=table, time="year").fit() for table in imputed]
    >>> pooled = jv.pool(fits, refit=True)
    >>> pooled
    <PooledResults of death: 5 imputations, 4 fitted again with the first's knots, scales and levels>
    >>> print(pooled.params["death", "scale(age)"].round(1))
    0.5
    """
    usage = "pool takes a list of two or more fits, one for each imputed data set"
    if not isinstance(fits, Iterable):
        raise FormulaError(f"{usage}; not one {type(fits).__name__}.")
    given = list(fits.values() if isinstance(fits, Mapping) else fits)
    for item in given:
        if not isinstance(item, JointResults):
            advice = " Call .fit() on each model." if isinstance(item, JointModel) else ""
            raise FormulaError(f"{usage}; it has a {type(item).__name__}.{advice}")
    if len(given) < 2:
        raise FormulaError(f"{usage}; it has {len(given)}.")
    return PooledResults(pool_fits([fitted_model_of(fit) for fit in given], df_complete, refit, progress))
