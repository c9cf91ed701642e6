"""`JointResults`, the public face of a `FittedModel`. Each method documents a function of that record, and calls it.

The plotting methods import their figures when they are called, as matplotlib is optional and slow to load.
"""

from __future__ import annotations

from typing import cast

import pandas as pd

from ..aliases import (
    Band,
    ByPart,
    BySubject,
    Changes,
    Coefficients,
    Contrasts,
    Covariates,
    DaskClient,
    EventKind,
    FilePath,
    FittedKind,
    FollowUpTime,
    Holding,
    Hypothesis,
    IndexReference,
    Integer,
    IntervalMethod,
    LabelsByName,
    Landmark,
    Levels,
    Likelihood,
    MarkerKind,
    Names,
    NewTables,
    Number,
    Numbers,
    Panel,
    PanelAxes,
    Panels,
    ParameterKey,
    ParameterKeys,
    PredictionLevel,
    ProgressOption,
    ResidualKind,
    ResidualPlotKind,
    RiskInterval,
    Schedule,
    Seed,
    StandardisedKind,
    SubjectId,
    Table,
    Trials,
    Visits,
)
from ..errors import random_generator, require_count
from ..fitted import estimates
from ..fitted.model import FittedModel
from ..inference import wald
from ..inference.bootstrap import Bootstrap, bootstrap
from ..inference.bound_gap import bound_gap
from ..inference.contrasts.changes import ChangeRequest
from ..inference.contrasts.request import contrasts_of_fit
from ..inference.intervals import confidence_intervals, profile_table
from ..inference.proportional_hazards.score_tests import check_proportional_hazards
from ..inference.random_effects import CovariancesById
from ..inference.residual_tables import fitted_table, residual_table
from ..inference.wald import WaldTest
from ..kernels.threads import serial_blas
from ..parameters.names import key_index
from ..prediction.scores import accuracy_table, calibration_table, roc_table
from ..prediction.standardisation import mediation, standardise
from ..prediction.tables import (
    predict_events,
    predict_linear_predictor,
    predict_markers,
    predict_residual_life,
)
from ..prediction.validation import validation_set_of
from ..report.progress import Progress
from ..report.summary import Summary
from ..report.tables import summarise
from ..simulation.from_fit import simulate_fitted_study
from ..simulation.from_formulas import DesignArguments
from ..storage.fits import save_fit
from .simulated import Simulated


class JointResults:
    """A fitted joint model, as `JointModel.fit` and `load` return it.

    Start with `summary`. The estimates are in `params` and `variance_components`; `conf_int`, `wald_test`, `profile`
    and `bootstrap` give inference; and `residuals` checks the model. The ``predict_`` methods make dynamic predictions,
    which `accuracy`, `roc` and `calibration` judge. The ``plot_`` methods draw, and need matplotlib.

    **Parameter keys.** A parameter is known by the pair ``(submodel, term)``. The submodel is the name of a marker or
    an event, and the term is the row's label in the summary.

    - A *coefficient* has a key such as ``("bili", "Intercept")``, ``("death", "sex[T.male]")`` or
      ``("death", "value(bili)")``. These index `params`, `bse`, `zvalues`, `pvalues` and `cov_params`, so
      ``fit.params["death", "age"]`` is one coefficient and ``fit.params["death"]`` are those of a submodel.
    - A *variance component* is a standard deviation or a correlation: ``("bili", "sd(Intercept)")``,
      ``("bili", "cor(Intercept, year)")``, ``("bili", "sd(residual)")`` or ``("relapse", "sd(frailty)")``. A
      correlation between two markers is under both names, as in ``("bili, albumin", "cor(residual, residual)")``.
      These index `variance_components`. ``start=`` and ``fixed=`` of `JointModel.fit`, `conf_int`, `profile`,
      `plot_profile` and `plot_forest` take them as they take coefficients.
    - A *term alone*, such as ``"value(bili)"`` or ``"sd(year)"``, will do in those calls, in `wald_test` and in
      `contrast`, if only one submodel has it. It does not index ``params``. Write several keys as a list, since a tuple
      is one key.
    - A *whole term* is written without its level or column number, as ``("death", "sex")`` or
      ``("death", "ns(year, 5)")``. In `wald_test` it stands for all its columns. Likewise, in `plot_forest` a
      submodel's name stands for its effects.
    - ``params=`` of `jointva.simulate` takes coefficients only, by their full keys or in a dict for each submodel.
      There a spline's whole term takes a list of its coefficients.
    - In all those calls, spaces and the order of a product's factors do not matter. R's names will do, such as
      ``"sexmale"`` and ``"(Intercept)"``, and a marker may be called by its response.

    Examples
    --------
    The examples of all the methods, and of the objects that they return, use this ``pbc2`` and ``fit``. Run it first.

    >>> import jointva as jv
    >>> pbc2 = jv.datasets.load_pbc2()
    >>> fit = jv.JointModel(
    ...     markers={"bili": "log(serBilir) ~ year + (year | id)"},
    ...     events={"death": "Surv(years, status2) ~ age + sex + value(bili)"},
    ...     data=pbc2,
    ...     time="year",
    ... ).fit()
    >>> print(fit.params["death", "value(bili)"].round(2))
    1.36
    >>> fit.params["bili"].round(2).to_dict()
    {'Intercept': 0.49, 'year': 0.19}
    """

    def __init__(self, model: FittedModel) -> None:
        self._model = model

    def __repr__(self) -> str:
        parts = ", ".join(part.name for part in self._model.overview.parts)
        caveat = "" if self.converged else ", not converged"
        return f"<JointResults of {parts}: {self.n_subjects:,} subjects, llf {self.llf:.3f}{caveat}>"

    # The fit as a whole

    @property
    def llf(self) -> float:
        """The maximised log-likelihood or its lower bound, as `likelihood` says.

        Returns
        -------
        float
            The value with all its constants, and without the penalty of a penalised baseline.
        """
        return self._model.llf

    @property
    def n_params(self) -> float:
        """The number of estimated parameters, variance components included.

        Returns
        -------
        float
            Fixed parameters do not count, and a penalised baseline counts for its effective degrees of freedom.
        """
        return self._model.n_params

    @property
    def likelihood(self) -> Likelihood:
        """What the estimates maximise.

        Returns
        -------
        str
            "gva" for the Gaussian variational lower bound, or "exact".
        """
        return cast(Likelihood, self._model.likelihood)

    @property
    def aic(self) -> float:
        """Akaike's information criterion.

        Returns
        -------
        float
            A default fit that kept the bound uses an estimate of the log-likelihood, so it compares with any default or
            exact fit. A fit with ``likelihood="gva"`` uses the bound, and compares only with others of its kind.
        """
        return self._model.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, from the same log-likelihood as `aic`.

        Returns
        -------
        float
            The sample size in it is the number of subjects, or the sum of their weights.
        """
        return self._model.bic

    @property
    def nobs(self) -> int:
        """The number of measurements.

        Returns
        -------
        int
            The total over all markers. Without markers, it is the number of the events' rows.
        """
        return self._model.overview.n_measurements or self._model.overview.n_event_rows

    @property
    def n_subjects(self) -> int:
        """The number of subjects.

        Returns
        -------
        int
            The count, not the sum of their weights.
        """
        return self._model.overview.n_subjects

    @property
    def converged(self) -> bool:
        """Whether the estimates are at a finite, isolated maximum.

        Returns
        -------
        bool
            If false, the foot of the summary says why.
        """
        return self._model.converged

    @property
    def is_singular(self) -> bool:
        """Whether a variance is zero, or some random effects are perfectly correlated.

        Returns
        -------
        bool
            If true, the coefficients and their errors still hold, but a simpler model may fit as well.
        """
        return self._model.is_singular

    @property
    def quadrature_error(self) -> float:
        """An estimate of the error in `llf` from numerical integration.

        Returns
        -------
        float
            It covers the integrals over time and over the random effects, but not the `bound_gap`.
        """
        return self._model.maximum.accuracy.error

    # The estimates

    @property
    def params(self) -> pd.Series:
        """The estimated coefficients. Those of an event are on the scale of the log hazard.

        Returns
        -------
        Series
            Indexed by (submodel, term); see "Parameter keys" in `JointResults`.
        """
        return estimates.coefficients(self._model)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors, of the kind that the fit's ``cov_type`` names.

        Returns
        -------
        Series
            Indexed as `params`. A fixed coefficient has zero.

        Raises
        ------
        JointVAError
            If the fit was made with ``hessian=None``.
        """
        return estimates.standard_errors(self._model)

    @property
    def zvalues(self) -> pd.Series:
        """The coefficients divided by their standard errors.

        Returns
        -------
        Series
            Indexed as `params`. A fixed coefficient has NaN.

        Raises
        ------
        JointVAError
            If the fit was made with ``hessian=None``.
        """
        return estimates.z_values(self._model)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of Wald tests that each coefficient is zero.

        Returns
        -------
        Series
            Indexed as `params`. A fixed coefficient has NaN.

        Raises
        ------
        JointVAError
            If the fit was made with ``hessian=None``.
        """
        return estimates.p_values(self._model)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimated coefficients, as R's ``vcov`` does.

        Returns
        -------
        DataFrame
            Its rows and columns are indexed as `params`.

        Raises
        ------
        JointVAError
            If the fit was made with ``hessian=None``.

        Examples
        --------
        >>> variance = fit.cov_params().loc[("death", "value(bili)"), ("death", "value(bili)")]
        >>> print(f"{variance**0.5:.2f}")
        0.10
        """
        index = self._model.coefficient_index
        return pd.DataFrame(self._model.coefficient_covariance, index, index, copy=True)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The estimated covariance matrix of the markers' random effects.

        Returns
        -------
        DataFrame
            Its rows and columns are indexed by (marker, term). The random intercepts of ``sigma=`` come last, with the
            term ``sigma_Intercept``.
        """
        return estimates.random_effects_covariance(self._model)

    @property
    def cov_frailty(self) -> pd.DataFrame:
        """The estimated covariance matrix of the log frailties.

        Returns
        -------
        DataFrame
            A row and a column for each event that has a frailty; empty if none has.
        """
        return estimates.frailty_covariance(self._model)

    @property
    def cov_resid(self) -> pd.DataFrame:
        """The estimated covariance matrix of the markers' errors at one visit.

        Returns
        -------
        DataFrame
            A row and a column for each Gaussian marker. A marker with ``sigma=`` has a variance of 1 here, as its
            errors are first divided by the standard deviations that its formula gives.
        """
        return estimates.residual_covariance(self._model)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the standard deviations and correlations of the random effects and errors, with Wald intervals.

        An interval is symmetric in the log of a standard deviation, and in Fisher's z of a correlation.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (submodel, term). A component at the
            edge of its range has only its estimate, and so have all after ``hessian=None``.

        Raises
        ------
        FormulaError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> fit.variance_components().loc["bili", "estimate"].round(1).to_dict()
        {'sd(Intercept)': 1.0, 'sd(year)': 0.2, 'cor(Intercept, year)': 0.4, 'sd(residual)': 0.3}
        """
        return estimates.variance_components(self._model, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the fit: its coefficients, hazard ratios and variance components, and any warnings.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        Summary
            It prints as text and shows as HTML in a notebook. It also gives LaTeX, or a table of the coefficients.

        Raises
        ------
        FormulaError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> print(fit.summary())
                                           Joint Model Results
        ...
        Marker bili: log(serBilir) ~ year + (year | id)
        1,945 measurements of 312 subjects
        ...
        """
        return summarise(self._model, alpha)

    # Intervals and tests

    def conf_int(
        self, alpha: float = 0.05, method: IntervalMethod = "wald", params: ParameterKeys | None = None
    ) -> pd.DataFrame:
        """Compute confidence intervals of coefficients or variance components.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.
        method : {"wald", "profile"}, default "wald"
            Wald intervals follow the fit's ``cov_type``. Profile-likelihood intervals refit the model, so they take
            longer, but a variance component at the edge of its range has one too.
        params : key or list of keys, optional
            The parameters; by default every coefficient. See "Parameter keys" in `JointResults`.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed by (submodel, term). A profile limit is infinite where the
            profile stays level.

        Raises
        ------
        FormulaError
            If a key is unknown or ambiguous, or an option is wrong.
        JointVAError
            For Wald intervals after ``hessian=None``, and for profiles of a fit that was saved without its data.

        Warns
        -----
        JointVAWarning
            If a profile is of a fit that did not converge, or that has robust or clustered standard errors.

        Examples
        --------
        >>> fit.conf_int(params=("death", "age")).round(2)
                       lower  upper
        submodel term
        death    age    0.05   0.08
        >>> fit.conf_int(method="profile", params=["value(bili)", "sd(Intercept)"]).round(1)
                                lower  upper
        submodel term
        death    value(bili)      1.2    1.6
        bili     sd(Intercept)    0.9    1.1
        """
        return confidence_intervals(self._model, alpha, method, params)

    def profile(self, key: ParameterKey, values: Numbers | None = None) -> pd.DataFrame:
        """Compute the profile likelihood of a coefficient or variance component.

        Under a penalised baseline the deviance counts the change in the penalty, and ``llf`` is the fit's less half of
        the deviance.

        Parameters
        ----------
        key : tuple or str
            The parameter. See "Parameter keys" in `JointResults`.
        values : float or list of float, optional
            The values at which to hold it. By default they span its 99% interval.

        Returns
        -------
        DataFrame
            A row for each ``value``, with the maximum ``llf`` there and ``z``, the signed root of the deviance.

        Raises
        ------
        FormulaError
            If the key is unknown or ambiguous, the parameter was held fixed, or a value is outside its range.
        JointVAError
            If the fit was saved without its data.

        Warns
        -----
        JointVAWarning
            If the fit did not converge, or has robust or clustered standard errors, which a profile ignores.

        Examples
        --------
        >>> fit.profile("value(bili)", [1.0, 1.2, 1.4]).round(1)
           value     llf    z
        0    1.0 -1896.6 -3.8
        1    1.2 -1890.7 -1.6
        2    1.4 -1889.5  0.4
        """
        return profile_table(self._model, key, values)

    def wald_test(self, hypothesis: Hypothesis, value: Numbers = 0.0) -> WaldTest:
        """Test that coefficients, or linear combinations of them, have given values.

        The test follows the fit's ``cov_type``.

        Parameters
        ----------
        hypothesis : key, dict, list or matrix
            A coefficient's key; a whole term such as ``("bili", "ns(year, 3)")``, for all its columns; a dict from key
            to weight, for one combination; a list of these, for a joint test; or a matrix with a row for each
            restriction and a column for each of `params`. See "Parameter keys" in `JointResults`.
        value : float or list of float, default 0
            The value under the null hypothesis: one for all the restrictions, or one for each.

        Returns
        -------
        WaldTest
            The chi-squared ``statistic``, its ``df`` and its ``pvalue``.

        Raises
        ------
        FormulaError
            If a key is unknown, is ambiguous or names a variance component; or if the restrictions repeat each other,
            concern fixed parameters, or outnumber the clusters.
        JointVAError
            If the fit was made with ``hessian=None``.

        Examples
        --------
        Is the baseline hazard constant? That restricts all five columns of its spline.

        >>> test = fit.wald_test(("death", "ns(year, 5)"))
        >>> round(test.statistic), test.df
        (63, 5)

        Do twenty years of age raise the hazard as much as one unit of log bilirubin?

        >>> round(fit.wald_test({"age": 20, "value(bili)": -1}).pvalue, 1)
        0.8
        """
        contrasts = wald.contrast_matrix(self._model.layout, hypothesis)
        return wald.wald_test(contrasts, value, self.params.to_numpy(), self._model.coefficient_covariance)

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
        """Estimate combinations of the coefficients, or the effects of changes in variables, with Wald intervals.

        Give weights by key. Or name a marker or an event and say what changes: the weights then follow from its
        formula, splines and interactions included. The effect is on a marker's link scale, or on the log hazard.

        Parameters
        ----------
        contrasts : dict, list, key or str
            A dict from key to weight, for one contrast; or a list of those, or a dict of them by name. See "Parameter
            keys" in `JointResults`. With ``changes``, the name of a marker or event.
        changes : dict, optional
            Each entry gives its own rows. Its key is a covariate, the time, an association such as ``"value(bili)"``,
            or a term such as ``"log(x)"``. Its value is a number, for a rise by so much; "sd", for a rise by one
            standard deviation between subjects; "doubling"; or a list of values, each of which is compared with the
            first. An association's standard deviation is that of its random part at ``times``, or else at the origin.
        at : dict, optional
            The values of other variables with which a changed one interacts, and the start of a change whose effect
            depends on it. An error names any that is needed.
        times : float or list of float, optional
            The times at which to compare. For an event they are on its own clock.
        since : float, optional
            A time whose contrast is subtracted, as for a difference between arms in the change from baseline.
        holding : {"markers", "random effects"}, optional
            What stays the same in a hazard when a covariate of a linked marker changes. "markers" leaves out the
            effect through them; it is the default under ``association="mean"``, and needs that. "random effects"
            includes it, as the coefficients under ``association="deviation"`` do.
        exp : bool, default False
            Whether to give ratios, such as hazard ratios. The limits and the p-value are then from the log scale, and
            ``se`` is the ratio times the standard error of its log.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, with a row for each contrast. With
            ``changes`` it also has the ``time``, and a ``note`` of what is held the same.

        Raises
        ------
        FormulaError
            If a key or a variable is unknown, an option is wrong, or the effect depends on something not given.
        DataError
            If a level is unknown, or a term is not finite at the values given.
        JointVAError
            If the fit was made with ``hessian=None``; and for a covariate's standard deviation if it was saved
            without its data.

        Warns
        -----
        DataWarning
            If a time lies outside the fitted range.

        Examples
        --------
        >>> fit.contrast({"ten years older": {"age": 10}}, exp=True).round(1)
                         estimate   se  lower  upper  pvalue
        contrast
        ten years older       1.9  0.2    1.6    2.3     0.0
        >>> changes = {"age": "sd", "sex": ["female", "male"], "value(bili)": "doubling"}
        >>> fit.contrast("death", changes=changes, exp=True)[["estimate", "lower", "upper"]].round(1)
                                   estimate  lower  upper
        contrast
        age: per SD (10.58)             2.0    1.6    2.4
        sex: male vs female             0.9    0.5    1.4
        value(bili): per doubling       2.6    2.2    2.9
        """
        return contrasts_of_fit(self._model, contrasts, ChangeRequest(changes, at, times, since, holding), exp, alpha)

    def check_proportional_hazards(
        self,
        event: Names | None = None,
        *,
        transform: str = "rank",
        alpha: float = 0.05,
        progress: ProgressOption = "auto",
    ) -> pd.DataFrame:
        """Test whether each effect on a hazard is constant over time, as survival's ``cox.zph`` does.

        Each row is a score test of a term's product with a function of time. It comes from the likelihood of the whole
        joint model, and follows the fit's ``cov_type``. The model is fitted again for each event.

        Parameters
        ----------
        event : str or list of str, optional
            The events to check; by default all.
        transform : str, default "rank"
            The function of time: "rank" for the share of the events so far, "identity", "log", or a term in time such
            as ``"ns(year, 2)"`` or ``"I(year > 2)"``. Time is on the event's own clock.
        alpha : float, default 0.05
            A term whose p-value is below this gets advice.
        progress : bool or "auto", default "auto"
            Whether to show a progress bar, as for `JointModel.fit`.

        Returns
        -------
        DataFrame
            The chi-squared ``statistic``, its ``df`` and ``pvalue``, and a ``note``, indexed by (event, term). The
            term "GLOBAL" tests all of an event's together. The note says what to add to the formula if a term fails,
            or why it has no test.

        Raises
        ------
        FormulaError
            If an event is unknown, or an option is wrong.
        DataError
            If the data cannot determine the products with this function of time.
        JointVAError
            If the model has no events, or the fit was saved without its data.

        Warns
        -----
        ConvergenceWarning
            If the fit for a check did not converge.

        Examples
        --------
        >>> fit.check_proportional_hazards().loc["death", "df"].to_dict()
        {'age': 1, 'sex': 1, 'value(bili)': 1, 'GLOBAL': 3}
        """
        return check_proportional_hazards(self._model, event, transform, alpha, progress)

    def bootstrap(
        self,
        n: Integer,
        seed: Seed | None = None,
        *,
        progress: ProgressOption = "auto",
        client: DaskClient | None = None,
    ) -> Bootstrap:
        """Refit the model to resamples of the subjects; of whole clusters if the fit was clustered.

        The resamples keep the fit's knots, and weights count as sampling weights.

        Parameters
        ----------
        n : int
            The number of resamples, at least 2.
        seed : int or numpy Generator, optional
            The same seed gives the same resamples.
        progress : bool or "auto", default "auto"
            Whether to show a progress bar, as for `JointModel.fit`.
        client : dask.distributed.Client, optional
            A client whose workers share the resamples.

        Returns
        -------
        Bootstrap
            The estimates of each resample, with their standard errors and percentile intervals.

        Raises
        ------
        FormulaError
            If ``n`` is not a whole number of at least 2, or the seed is not valid.
        JointVAError
            If no resample converged, or the fit was saved without its data.

        Warns
        -----
        ConvergenceWarning
            If some resamples did not converge. They are left out.

        Examples
        --------
        >>> resamples = fit.bootstrap(10, seed=1)  # take some hundreds in earnest
        >>> print(resamples.bse["death", "value(bili)"].round(1))
        0.1
        """
        require_count("n", n, 2)
        with serial_blas(), Progress(progress, "Resampling", int(n)) as bar:
            return bootstrap(self._model.require_problem(), self._model.maximum, int(n), seed, client, bar)

    def bound_gap(self) -> float:
        """Compute how far `llf` lies below the exact log-likelihood at the same estimates.

        This does not judge the bound: a wide gap is harmless if it is the same for all values of the parameters. The
        foot of the summary says whether the bound is sound.

        Returns
        -------
        float
            The gap, which is zero for an exact fit.

        Raises
        ------
        JointVAError
            If a fit of the bound was saved without its data.

        Examples
        --------
        >>> round(fit.bound_gap(), 1)
        0.3
        """
        return bound_gap(self._model)

    # The fitted subjects

    @property
    def random_effects(self) -> pd.DataFrame:
        """The means of the subjects' random effects, given their measurements and outcomes.

        Returns
        -------
        DataFrame
            A row for each id, and a column for each (submodel, term). Log frailties come last.

        Raises
        ------
        JointVAError
            If the fit was saved without its data.
        """
        ids, means, _ = self._model.conditional_moments
        return pd.DataFrame(means, ids, key_index(self._model.layout.effects), copy=True)

    @property
    def random_effects_cov(self) -> CovariancesById:
        """The covariance matrices of the subjects' random effects, given their measurements and outcomes.

        Returns
        -------
        CovariancesById
            ``fit.random_effects_cov[id]`` is a matrix that is labelled as the columns of `random_effects`.

        Raises
        ------
        JointVAError
            If the fit was saved without its data.
        """
        ids, _, covariances = self._model.conditional_moments
        return CovariancesById(ids, key_index(self._model.layout.effects), covariances)

    def fitted(self, kind: FittedKind = "conditional") -> ByPart:
        """Compute the markers' fitted means, on the scale of each formula's response.

        Parameters
        ----------
        kind : {"conditional", "marginal"}, default "conditional"
            The mean at the subject's `random_effects`, or averaged over the population's.

        Returns
        -------
        DataFrame or dict of Series
            Laid out as the result of `residuals`.

        Raises
        ------
        FormulaError
            If the kind is unknown, or the model has no markers.
        JointVAError
            If the fit was saved without its data, or is of Dask DataFrames.

        Examples
        --------
        >>> pbc2.assign(fitted=fit.fitted()["bili"])[["id", "year", "fitted"]].head(3).round(1)
           id  year  fitted
        0   1   0.0     2.6
        1   1   0.5     2.9
        2   2   0.0     0.0
        """
        return fitted_table(self._model, kind)

    def residuals(self, kind: ResidualKind = "conditional", *, seed: Seed | None = None) -> ByPart:
        """Compute the residuals of the markers or of the events.

        Parameters
        ----------
        kind : {"conditional", "marginal", "standardised", "martingale", "cox-snell"}, default "conditional"
            The first three are for markers: the response less its conditional or marginal `fitted` mean, or the
            conditional residual over the response's standard deviation given the random effects. The last two are for
            events: "cox-snell" is the cumulative hazard over a row's time at risk, and "martingale" is the row's status
            less that. An interval-censored transition allows only "martingale", averaged over its unknown time.
        seed : int or numpy Generator, optional
            If given, what is unobserved is drawn from its distribution given the subject's data, and not averaged over.
            Plots of the residuals' distribution need this, as averages are shrunk.

        Returns
        -------
        DataFrame or dict of Series
            A column for each marker or event, with its table's index. Where the tables have different indexes, it is a
            dict of Series by name. A row that was not used is NaN. In a long table, an event's residual is on the
            subject's first row.

        Raises
        ------
        FormulaError
            If the kind is unknown, or is for markers or events and the model has none.
        JointVAError
            If the fit was saved without its data, or is of Dask DataFrames.

        Examples
        --------
        >>> fit.residuals("standardised").head(3).round(1)
           bili
        0   0.1
        1   0.6
        2   0.1
        >>> martingale = fit.residuals("martingale")["death"]
        >>> print(martingale.count())  # one for each patient
        312
        """
        return residual_table(self._model, kind, seed=seed)

    # Prediction

    def predict_risk(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Landmark,
        times: Numbers,
        alpha: float | None = 0.05,
        interval: RiskInterval = "confidence",
    ) -> pd.DataFrame:
        """Predict the risk of each event in (landmark, time], given the history up to the landmark.

        Every subject is taken to be free of terminal events at the landmark, whatever the tables say, and nothing later
        is used. The risk is a cumulative incidence, averaged over the random effects given the history. For a recurrent
        event it is an expected number.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            Tables like the fitted ones, or dicts of them by the marker's or event's name. Measurements and outcomes may
            be absent. With neither table, the prediction is for the fitted subjects.
        landmark : float, str, dict or Series
            The time up to which the history is known. For one per subject, give a column's name, or a dict or Series by
            id; a time before a subject's landmark then has no row.
        times : float or list of float
            The times to predict for, on the model's time scale. They are not counted from the landmark.
        alpha : float or None, default 0.05
            One less the level of the intervals. None leaves them out, and is much faster.
        interval : {"confidence", "subject"}, default "confidence"
            What ``lower`` and ``upper`` cover. "confidence" is for the mean risk of all who have this history, and
            carries the parameters' uncertainty. "subject" is for the subject's own risk, and also carries that of their
            random effects, as JMbayes2's band does. It is much slower. ``risk`` is the same under both.

        Returns
        -------
        DataFrame
            The columns ``id``, ``event``, ``time``, ``risk``, ``lower`` and ``upper``.
            With units, a last column ``unit`` labels each unit at risk, and is None in the subject's own rows.

        Raises
        ------
        FormulaError
            If the landmark is before the origin, a time is before everybody's landmark, or an option is wrong.
        DataError
            If a table cannot be used, as when it lacks a covariate.
        JointVAError
            If the model has no events; for intervals after ``hessian=None``; and for the fitted subjects of a fit that
            was saved without its data.

        Warns
        -----
        DataWarning
            If nobody was at risk at some of the times, or a subject is left out for missing covariates.
        ConvergenceWarning
            If a subject's integrals miss their tolerance.

        Examples
        --------
        >>> patient = pbc2[pbc2["id"] == 2]
        >>> fit.predict_risk(patient, landmark=5, times=[7, 10]).round(2)
           id  event  time  risk  lower  upper
        0   2  death   7.0  0.15   0.11   0.21
        1   2  death  10.0  0.58   0.47   0.69
        >>> fit.predict_risk(patient, landmark=5, times=7, interval="subject").round(2)
           id  event  time  risk  lower  upper
        0   2  death   7.0  0.15   0.05   0.34
        """
        return predict_events(self._model, "risk", data, event_data, landmark, times, alpha, interval)

    def predict_survival(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Landmark,
        times: Numbers,
        alpha: float | None = 0.05,
        interval: RiskInterval = "confidence",
    ) -> pd.DataFrame:
        """Predict the probability of no terminal event by each time, given the history up to the landmark.

        In a multi-state model it is the probability of no absorbing state. `predict_risk` says more of the arguments,
        and of the warnings.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            The subjects to predict for; by default the fitted ones.
        landmark : float, str, dict or Series
            The time up to which the history is known, for everybody or for each subject.
        times : float or list of float
            The times to predict for, on the model's time scale.
        alpha : float or None, default 0.05
            One less the level of the intervals. None leaves them out.
        interval : {"confidence", "subject"}, default "confidence"
            Whether the limits are for the mean survival of all who have this history, or for the subject's own.

        Returns
        -------
        DataFrame
            The columns ``id``, ``time``, ``survival``, ``lower`` and ``upper``.
            With units, a last column ``unit`` labels each unit at risk, and is None in the subject's own rows.

        Raises
        ------
        FormulaError
            If an option is wrong.
        DataError
            If a table cannot be used.
        JointVAError
            As for `predict_risk`.

        Examples
        --------
        Without an id column, each row is a new subject with no history:

        >>> new = {"age": [40, 60], "sex": ["female", "female"]}
        >>> fit.predict_survival(new, landmark=0, times=5, alpha=None).round(2)
           id  time  survival
        0   0   5.0      0.79
        1   1   5.0      0.60
        """
        return predict_events(self._model, "survival", data, event_data, landmark, times, alpha, interval)

    def predict_hazard(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Landmark,
        times: Numbers,
        alpha: float | None = 0.05,
    ) -> pd.DataFrame:
        """Predict each event's rate at each time, among those with this history who are then at risk of it.

        `predict_risk` says more of the arguments, and of the warnings.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            The subjects to predict for; by default the fitted ones.
        landmark : float, str, dict or Series
            The time up to which the history is known, for everybody or for each subject.
        times : float or list of float
            The times to predict for, on the model's time scale.
        alpha : float or None, default 0.05
            One less the level of the intervals. None leaves them out.

        Returns
        -------
        DataFrame
            The columns ``id``, ``event``, ``time``, ``hazard``, ``lower`` and ``upper``.
            With units, a last column ``unit`` labels each unit at risk, and is None in the subject's own rows.

        Raises
        ------
        FormulaError
            If an option is wrong.
        DataError
            If a table cannot be used.
        JointVAError
            As for `predict_risk`.

        Examples
        --------
        >>> fit.predict_hazard(pbc2[pbc2["id"] == 2], landmark=5, times=10).round(2)
           id  event  time  hazard  lower  upper
        0   2  death  10.0    0.29    0.2   0.41
        """
        return predict_events(self._model, "hazard", data, event_data, landmark, times, alpha)

    def predict_states(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Landmark,
        times: Numbers,
        alpha: float | None = 0.05,
    ) -> pd.DataFrame:
        """Predict the probability of being in each state at each time, given the history up to the landmark.

        Competing events lead from "event-free" to states of their names. `predict_risk` says more of the arguments, and
        of the warnings.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            The subjects to predict for; by default the fitted ones.
        landmark : float, str, dict or Series
            The time up to which the history is known, for everybody or for each subject.
        times : float or list of float
            The times to predict for, on the model's time scale.
        alpha : float or None, default 0.05
            One less the level of the intervals. None leaves them out.

        Returns
        -------
        DataFrame
            The columns ``id``, ``state``, ``time``, ``probability``, ``lower`` and ``upper``.
            With units, a last column ``unit`` labels each unit at risk, and is None in the subject's own rows.

        Raises
        ------
        FormulaError
            If an option is wrong.
        DataError
            If a table cannot be used.
        JointVAError
            As for `predict_risk`.

        Examples
        --------
        >>> fit.predict_states(pbc2[pbc2["id"] == 2], landmark=5, times=10, alpha=None).round(2)
           id       state  time  probability
        0   2  event-free  10.0         0.42
        1   2       death  10.0         0.58
        """
        return predict_events(self._model, "state", data, event_data, landmark, times, alpha)

    def predict_markers(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        times: Numbers,
        level: PredictionLevel = "subject",
        landmark: Landmark | None = None,
        alpha: float | None = 0.05,
        kind: MarkerKind = "mean",
    ) -> pd.DataFrame:
        """Predict each marker's expected response, on the scale of its formula's left side; or its slope or area.

        The curves are not conditioned on surviving to the times asked for.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            The subjects, as for `predict_risk`; by default the fitted ones.
        times : float or list of float
            The times to predict for, on the model's time scale.
        level : {"subject", "population"}, default "subject"
            "subject" gives the subject's curve, with intervals that also carry the uncertainty of their random effects,
            but not measurement error. "population" gives the mean over all subjects with these covariates.
        landmark : float, str, dict or Series, optional
            Use only the history up to this time, as `predict_risk` does. By default all the measurements are used, and
            the outcomes if the tables have them.
        alpha : float or None, default 0.05
            One less the level of the intervals. None leaves them out.
        kind : {"mean", "slope", "area"}, default "mean"
            "slope" is the curve's change for each unit of time, and "area" its integral from the origin. Both include
            the fixed effects. In a family other than the Gaussian they are on the link's scale, such as the log odds.

        Returns
        -------
        DataFrame
            The columns ``id``, ``marker``, ``time``, ``mean``, ``lower`` and ``upper``. With another ``kind``, ``mean``
            is named ``slope`` or ``area``.

        Raises
        ------
        FormulaError
            If an option is wrong, or a population curve is given a landmark.
        DataError
            If a table cannot be used.
        JointVAError
            If the model has no markers; for intervals after ``hessian=None``; and for the fitted subjects of a fit that
            was saved without its data.

        Warns
        -----
        DataWarning
            If some times lie outside the fitted range.

        Examples
        --------
        >>> fit.predict_markers(pbc2[pbc2["id"] == 2], landmark=5, times=[5, 10]).round(1)
           id marker  time  mean  lower  upper
        0   2   bili   5.0   1.0    0.4    1.5
        1   2   bili  10.0   1.9    0.7    3.2
        >>> fit.predict_markers(pbc2[pbc2["id"] == 2], landmark=5, times=5, kind="slope").round(2)
           id marker  time  slope  lower  upper
        0   2   bili   5.0    0.2   0.05   0.34
        """
        return predict_markers(
            self._model, data, event_data, times=times, level=level, landmark=landmark, alpha=alpha, kind=kind
        )

    def predict_residual_life(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Landmark,
        quantiles: Numbers = 0.5,
        alpha: float | None = 0.05,
    ) -> pd.DataFrame:
        """Predict quantiles of the time from the landmark to a terminal event; by default the median.

        A quantile is the time that `predict_survival` takes to fall to one less its probability, and its limits are the
        times that the confidence limits take. Nothing is extrapolated beyond the fitted follow-up.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            The subjects, as for `predict_risk`; by default the fitted ones.
        landmark : float, str, dict or Series
            The time up to which the history is known, for everybody or for each subject.
        quantiles : float or list of float, default 0.5
            Probabilities between 0 and 1. With 0.25 the result is the time within which a quarter have the event.
        alpha : float or None, default 0.05
            One less the level of the confidence intervals. None leaves them out.

        Returns
        -------
        DataFrame
            The columns ``id``, ``quantile``, ``residual_life``, ``lower``, ``upper``, ``reached`` and ``follow_up``.
            With units, a last column ``unit`` labels each unit at risk, and is None in the subject's own rows.
            Times are counted from the landmark. ``follow_up`` is the time to the end of the fitted follow-up. A
            quantile or limit that is longer than that is given as infinite, and such a quantile is not ``reached``.

        Raises
        ------
        FormulaError
            If an option is wrong, or nobody's landmark is before the end of the fitted follow-up.
        DataError
            If a table cannot be used.
        JointVAError
            If the model has no terminal event, or as for `predict_risk`.

        Examples
        --------
        >>> fit.predict_residual_life(pbc2[pbc2["id"].isin([2, 7])], landmark=5).round(1)
           id  quantile  residual_life  lower  upper  reached  follow_up
        0   2       0.5            4.4    3.7    5.2     True        9.3
        1   7       0.5            inf    9.2    inf    False        9.3
        """
        return predict_residual_life(self._model, data, event_data, landmark, quantiles, alpha)

    def predict_linear_predictor(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Landmark,
        times: Numbers | None = None,
        reference: IndexReference = "sample",
        alpha: float | None = 0.05,
    ) -> pd.DataFrame:
        """Predict each log hazard without its baseline, given the history: a prognostic index.

        It sums the covariates' terms, the offsets, the associations and the frailty, averaged over the random effects
        given the history. It compares subjects at one time, for one event and within one stratum. Without markers or a
        frailty it is what R's ``predict(coxph(...), type="lp")`` gives.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            The subjects, as for `predict_risk`; by default the fitted ones.
        landmark : float, str, dict or Series
            The time up to which the history is known, for everybody or for each subject.
        times : float or list of float, optional
            The times to predict for, on the model's time scale; by default each subject's landmark.
        reference : {"sample", "zero"}, default "sample"
            "sample" gives the log hazard ratio against a subject who has the reference level of each factor, zero for
            each 0/1 covariate, the fitted mean of every other column, and random effects of zero. "zero" centres
            nothing.
        alpha : float or None, default 0.05
            One less the level of the intervals, which carry the uncertainty of the parameters and of the subject's
            random effects. None leaves them out.

        Returns
        -------
        DataFrame
            The columns ``id``, ``event``, ``time``, ``linear_predictor``, ``lower`` and ``upper``.
            With units, a last column ``unit`` labels each unit at risk, and is None in the subject's own rows.

        Raises
        ------
        FormulaError
            If an option is wrong.
        DataError
            If a table cannot be used.
        JointVAError
            For ``reference="sample"`` if the fit was saved without its data, or as for `predict_risk`.

        Examples
        --------
        >>> fit.predict_linear_predictor(pbc2[pbc2["id"].isin([2, 7])], landmark=5).round(1)
           id  event  time  linear_predictor  lower  upper
        0   2  death   5.0              -0.2   -1.0    0.6
        1   7  death   5.0              -1.2   -2.1   -0.3
        """
        return predict_linear_predictor(self._model, data, event_data, landmark, times, reference, alpha)

    def accuracy(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Number,
        horizon: Numbers,
        weights: BySubject | None = None,
        clusters: BySubject | None = None,
        alpha: float | None = 0.05,
        integrated: bool = False,
    ) -> pd.DataFrame:
        """Compute the AUC and Brier score of each terminal event's predicted risk in (landmark, horizon].

        They are over the subjects who are under observation and event-free at the landmark, weighted by the inverse of
        their Kaplan-Meier probability of not being censored. Someone with a competing event is a control. The intervals
        cover the sampling of these subjects, and not the fitting of the model. `compare_accuracy` compares fits.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            Tables with outcomes. With neither, the fitted subjects are scored, which flatters the model; see
            `cross_validate`.
        landmark : float
            The time up to which each subject's history is used.
        horizon : float or list of float
            The end of the window, on the model's time scale. It is not counted from the landmark.
        weights : str, dict or Series, optional
            For new data, each subject's weight: a column's name, or a dict or Series by id. Whole numbers count
            subjects, unless there are clusters or the fit has robust errors.
        clusters : str, dict or Series, optional
            Each subject's cluster, in the same forms. The fitted subjects keep those of the fit.
        alpha : float or None, default 0.05
            One less the intervals' level. None leaves out the standard errors and the intervals.
        integrated : bool, default False
            Whether to add ``integrated_brier``, the mean Brier score over the times in the window.

        Returns
        -------
        DataFrame
            The columns ``event``, ``landmark``, ``horizon``, ``auc``, ``brier``, ``n_at_risk`` and ``n_events``; then
            ``auc_se``, ``auc_lower`` and ``auc_upper``, and the same for each other score.

        Raises
        ------
        FormulaError
            If a horizon is not after the landmark, or weights are given for the fitted subjects.
        DataError
            If a table cannot be used, nobody is at risk at the landmark, or nobody is followed to a horizon.
        JointVAError
            If the model has no terminal event, or one that is left- or interval-censored; and for the fitted subjects
            of a fit that was saved without its data.

        Warns
        -----
        DataWarning
            If a window has no cases or no controls, so that its AUC is NaN; if it has only one, so that the standard
            errors are NaN; if there are few clusters; or if the fit has clusters and new data are given none.

        Examples
        --------
        >>> fit.accuracy(landmark=3, horizon=8)[["auc", "auc_se", "brier", "brier_se", "n_events"]].round(2)
            auc  auc_se  brier  brier_se  n_events
        0  0.86    0.03   0.12      0.02        57
        """
        validation_set = validation_set_of(
            self._model, data, event_data, landmark, horizon, weights, clusters, alpha, integrated
        )
        return accuracy_table(validation_set, alpha)

    def roc(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Number,
        horizon: Numbers,
        weights: BySubject | None = None,
    ) -> pd.DataFrame:
        """Compute the ROC curve of each terminal event's predicted risk in (landmark, horizon].

        A subject is called positive whose risk is at least the threshold. The cases, the controls and the weights for
        censoring are those of `accuracy`, and the area under the curve is its AUC.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            Tables with outcomes, as for `accuracy`; by default the fitted subjects.
        landmark : float
            The time up to which each subject's history is used.
        horizon : float or list of float
            The end of the window, on the model's time scale.
        weights : str, dict or Series, optional
            For new data, each subject's weight: a column's name, or a dict or Series by id.

        Returns
        -------
        DataFrame
            The columns ``event``, ``landmark``, ``horizon``, ``threshold``, ``sensitivity``, ``specificity``, and the
            predictive values ``ppv`` and ``npv``. The thresholds fall from infinity through all the distinct risks.

        Raises
        ------
        FormulaError
            As for `accuracy`.
        DataError
            As for `accuracy`.
        JointVAError
            As for `accuracy`.

        Warns
        -----
        DataWarning
            If a window has no cases or no controls.

        Examples
        --------
        >>> roc = fit.roc(landmark=3, horizon=8)
        >>> roc.loc[roc["threshold"] >= 0.3, ["threshold", "sensitivity", "specificity"]].tail(1).round(2)
            threshold  sensitivity  specificity
        91        0.3         0.75         0.81
        """
        return roc_table(validation_set_of(self._model, data, event_data, landmark, horizon, weights))

    def calibration(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Number,
        horizon: Numbers,
        groups: Integer = 10,
        weights: BySubject | None = None,
        clusters: BySubject | None = None,
        alpha: float | None = 0.05,
    ) -> pd.DataFrame:
        """Set predicted against observed risks in (landmark, horizon], in groups of rising predicted risk.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            Tables with outcomes, as for `accuracy`; by default the fitted subjects.
        landmark : float
            The time up to which each subject's history is used.
        horizon : float or list of float
            The end of the window, on the model's time scale.
        groups : int, default 10
            The number of groups, of about equal weight. Equal risks stay together, so there may be fewer.
        weights : str, dict or Series, optional
            For new data, each subject's weight: a column's name, or a dict or Series by id.
        clusters : str, dict or Series, optional
            Each subject's cluster, in the same forms. The fitted subjects keep those of the fit.
        alpha : float or None, default 0.05
            One less the intervals' level. None leaves out the standard errors and the intervals.

        Returns
        -------
        DataFrame
            A row for each ``event``, ``horizon`` and ``group``, with the mean ``predicted`` risk and the Aalen-Johansen
            ``observed`` one, which has ``se``, ``lower`` and ``upper``. ``ratio`` is observed over predicted, with
            ``ratio_lower`` and ``ratio_upper``; with ``groups=1`` it is the calibration in the large. The other columns
            are ``landmark``, ``n_at_risk`` and ``n_events``.

        Raises
        ------
        FormulaError
            If ``groups`` is not a positive whole number, or as for `accuracy`.
        DataError
            As for `accuracy`.
        JointVAError
            As for `accuracy`.

        Warns
        -----
        DataWarning
            If nobody in some group is followed to the horizon, so that its observed risk is NaN.

        Examples
        --------
        >>> fit.calibration(landmark=3, horizon=8, groups=3)[["group", "predicted", "observed"]].round(1)
           group  predicted  observed
        0      1        0.1       0.1
        1      2        0.2       0.2
        2      3        0.7       0.6
        """
        require_count("groups", groups, 1)
        validation_set = validation_set_of(self._model, data, event_data, landmark, horizon, weights, clusters, alpha)
        return calibration_table(validation_set, int(groups), alpha)

    # Effects in the population

    def standardise(
        self,
        variable: str,
        *,
        times: Numbers,
        kind: StandardisedKind = "risk",
        levels: Levels | None = None,
        landmark: Number | None = None,
        data: NewTables | None = None,
        weights: BySubject | None = None,
        alpha: float | None = 0.05,
    ) -> pd.DataFrame:
        """Estimate what the whole cohort would have seen at each level of a covariate, such as the treatment.

        This is regression standardisation, or the g-formula. The covariate is set for everybody, the others keep their
        values at baseline, and the predictions are averaged. No measurement is used, so a difference is the total
        effect, through the markers too. It is causal only if the model's covariates remove all confounding.

        Parameters
        ----------
        variable : str
            The column to set.
        times : float or list of float
            On the model's time scale.
        kind : {"risk", "survival", "rmst", "marker"}, default "risk"
            Each event's cumulative incidence, or its expected number if it recurs; the probability of no terminal
            event; the restricted mean survival time, which is the area under that curve up to the time; or each
            marker's mean, had nobody died or left.
        levels : list, optional
            The values to set, the reference first. By default they are all the levels, in the fit's order. A numeric
            column with over ten values needs them.
        landmark : float, optional
            Start from this time, with everybody free of events then. By default it is the origin. Give it on the age
            scale, or after late entry.
        data : table or dict of tables, optional
            The covariates of a standard population, to average over in place of the fitted subjects.
        weights : str, dict or Series, optional
            The weights of that population's subjects: a column's name, or a dict or Series by id.
        alpha : float or None, default 0.05
            One less the level of the intervals. They cover the parameters' uncertainty under the fit's ``cov_type``,
            and the sampling of the fitted subjects' covariates. None leaves them out.

        Returns
        -------
        DataFrame
            A row for each ``level``, ``event`` or ``marker``, and ``time``. ``estimate`` has ``se``, ``lower`` and
            ``upper``. ``difference`` is from the first level, and has ``difference_se``, ``difference_lower``,
            ``difference_upper`` and ``pvalue``. Except for markers, ``ratio``, ``ratio_lower`` and ``ratio_upper``
            follow.

        Raises
        ------
        FormulaError
            If the model gives the variable no effect on what is asked for, or an option is wrong.
        DataError
            If a level is unknown, or ``data`` lacks a covariate.
        JointVAError
            For intervals after ``hessian=None``, and without ``data`` if the fit was saved without its subjects.

        Warns
        -----
        DataWarning
            If another covariate changes during follow-up, or seems to be computed from this one; and for times or
            levels outside those fitted.

        Examples
        --------
        >>> risks = fit.standardise("sex", times=5)
        >>> risks[["level", "estimate", "lower", "upper", "difference"]].round(2)
            level  estimate  lower  upper  difference
        0  female      0.31   0.26   0.36        0.00
        1    male      0.29   0.22   0.37       -0.02
        """
        return standardise(
            self._model,
            variable,
            times=times,
            kind=kind,
            levels=levels,
            landmark=landmark,
            data=data,
            weights=weights,
            alpha=alpha,
        )

    def mediation(
        self,
        variable: str,
        *,
        times: Numbers,
        kind: EventKind = "risk",
        levels: Levels | None = None,
        through: Names | None = None,
        landmark: Number | None = None,
        data: NewTables | None = None,
        weights: BySubject | None = None,
        alpha: float | None = 0.05,
    ) -> pd.DataFrame:
        """Split a treatment's total effect into a direct effect and an indirect one through the markers.

        The total effect is the difference that `standardise` gives. The natural direct effect is what would remain of
        it if the markers ran as they do at the reference level. The natural indirect effect is the rest. The model must
        have ``association="mean"``, and the treatment in a marker's formula.

        The split is causal only under these assumptions, which the data cannot check:

        - Nothing outside the model confounds the treatment with the markers or events. Randomisation ensures this.
        - Nothing outside the model affects both the markers and the events. Randomisation does not ensure this.
        - The treatment changes nothing else that affects both.
        - The hazards depend on the markers' underlying curves just as the formulas say, and a subject would have the
          same random effects under either treatment.

        Parameters
        ----------
        variable : str
            The treatment's column.
        times : float or list of float
            On the model's time scale.
        kind : {"risk", "survival", "rmst"}, default "risk"
            What the effects are differences in, as for `standardise`.
        levels : list, optional
            The values to compare, the reference first; by default all the levels.
        through : str or list of str, optional
            The mediating markers; by default all. What runs through the others then counts as direct.
        landmark : float, optional
            Start from this time, with everybody free of events then. By default it is the origin.
        data : table or dict of tables, optional
            The covariates of a standard population, to average over in place of the fitted subjects.
        weights : str, dict or Series, optional
            The weights of that population's subjects.
        alpha : float or None, default 0.05
            One less the level of the intervals. None leaves them out.

        Returns
        -------
        DataFrame
            A row for each ``level`` but the reference, ``event``, ``time`` and ``effect``: "total", "direct" or
            "indirect". ``estimate`` has ``se``, ``lower``, ``upper`` and ``pvalue``. ``proportion`` is its share of the
            total. Fieller's ``proportion_lower`` and ``proportion_upper`` are NaN where the total may be zero.

        Raises
        ------
        FormulaError
            If the model has no path from the treatment through a marker to a hazard, or an option is wrong.
        DataError
            If a level is unknown, or ``data`` lacks a covariate.
        JointVAError
            For intervals after ``hessian=None``, and without ``data`` if the fit was saved without its subjects.

        Warns
        -----
        DataWarning
            If the treatment is in no event's formula, and as for `standardise`.

        Examples
        --------
        >>> trial = jv.JointModel(
        ...     markers={"bili": "log(serBilir) ~ year + year:drug + (year | id)"},
        ...     events={"death": "Surv(years, status2) ~ drug + value(bili)"},
        ...     data=pbc2,
        ...     time="year",
        ...     association="mean",
        ... ).fit()
        >>> effects = trial.mediation("drug", times=5, levels=["placebo", "D-penicil"])
        >>> effects[["effect", "lower", "upper"]].round(2)
             effect  lower  upper
        0     total  -0.05   0.08
        1    direct  -0.05   0.07
        2  indirect  -0.03   0.03
        """
        return mediation(
            self._model,
            variable,
            times=times,
            kind=kind,
            levels=levels,
            through=through,
            landmark=landmark,
            data=data,
            weights=weights,
            alpha=alpha,
        )

    # Simulating and saving

    def simulate(
        self,
        seed: Seed | None = None,
        *,
        n: Integer | None = None,
        params: Coefficients | None = None,
        covariates: Table | None = None,
        visits: Visits | None = None,
        censoring: FollowUpTime | None = None,
        entry: FollowUpTime | None = None,
        inspections: Schedule | None = None,
        trials: Trials | None = None,
    ) -> Simulated:
        """Draw new random effects, events and measurements at the estimates, for a study of any size.

        By default the subjects, with their covariates, entry, visits and censoring, stay as observed. Past an observed
        event, a subject borrows the visits and the censoring of someone who was followed for longer.

        Parameters
        ----------
        seed : int or numpy Generator, optional
            The same seed gives the same data.
        n : int, optional
            The number of subjects. They get the ids 1 to n, and each has the covariates, entry, visits and censoring of
            a fitted subject. Those are used equally often, or in proportion to weights that count as frequencies.
        params : dict or Series, optional
            By key, coefficients to use in place of the estimates. A whole term takes a list, or 0.
        covariates : table, optional
            Other subjects, as for `jointva.simulate`; ``n`` then copies these. Only the model is taken from the fit, so
            its markers need ``visits``, and its events ``censoring``.
        visits : list of float, float, table, str or dict, optional
            Other visits than the observed ones, as for `jointva.simulate`.
        censoring : float, str or callable, optional
            Another end of follow-up, as for `jointva.simulate`. A model with markers then needs ``visits`` too.
        entry : float, str or callable, optional
            When the subjects of ``covariates`` enter, as for `jointva.simulate`.
        inspections : list of float, float, table or str, optional
            When a left- or interval-censored event is looked for, as for `jointva.simulate`.
        trials : int, str or dict, optional
            The binomial trials of the subjects of ``covariates``, as for `jointva.simulate`.

        Returns
        -------
        Simulated
            The tables and the true random effects. Its ``model()`` is ready to be fitted.

        Raises
        ------
        FormulaError
            If an option is wrong, or ``params`` has an unknown key.
        JointVAError
            If the fit was saved without its data, or is of Dask DataFrames, and there are no ``covariates``.

        Warns
        -----
        DataWarning
            If ``visits`` or ``censoring`` reaches past the fitted follow-up.

        Examples
        --------
        >>> study = fit.simulate(seed=1)
        >>> study
        <Simulated bili, death: 312 subjects>
        >>> study.model().fit().converged
        True
        >>> fit.simulate(seed=1, n=1000, params={("death", "sex"): 0})
        <Simulated bili, death: 1,000 subjects>
        """
        design = DesignArguments(covariates, visits, censoring, entry, inspections, trials)
        return Simulated(simulate_fitted_study(self._model, random_generator(seed), n, params, design))

    def save(self, path: FilePath, *, include_data: bool = False) -> None:
        """Write the fit to one file, which `jointva.load` opens in this and every later release.

        Parameters
        ----------
        path : str or path
            The file. An earlier one of that name is replaced only once the new one is complete.
        include_data : bool, default False
            By default the file holds no subject's rows or ids, and serves for summaries, Wald tests and predictions for
            new subjects. If true, it also holds the ids and the columns that the model uses, so that random effects,
            residuals, profiles, the bootstrap and simulation work after loading.

        Raises
        ------
        FileNotFoundError
            If the file's folder does not exist.
        JointVAError
            If ``include_data`` is true, and the fit was saved without its data or is of Dask DataFrames.

        Warns
        -----
        DataWarning
            If the id column is a covariate, so that a file without data may still hold ids.

        Examples
        --------
        >>> fit.save("pbc2.jva")
        >>> jv.load("pbc2.jva").params.equals(fit.params)
        True
        """
        save_fit(self._model, path, include_data)

    # Plots

    def plot_markers(
        self,
        marker: Names | None = None,
        *,
        covariates: Table | None = None,
        times: Numbers | None = None,
        band: Band = "confidence",
        alpha: float | None = 0.05,
        ax: PanelAxes | None = None,
    ) -> Panels:
        """Plot each marker's population mean over time, with a pointwise band.

        Parameters
        ----------
        marker : str or list of str, optional
            The markers to draw, each in a panel; by default all.
        covariates : dict or table, optional
            A row for each curve, up to 10. A covariate that is left out is at the subjects' median or commonest level.
            A fit that was saved without its data needs them all.
        times : list of float, optional
            Where the curves are evaluated; by default over the range of the measurements.
        band : {"confidence", "subjects"}, default "confidence"
            Whether the band shows the mean's uncertainty, or the spread of the subjects' curves.
        alpha : float or None, default 0.05
            One less the band's level. None leaves it out.
        ax : Axes or list of Axes, optional
            One for each panel, or one empty subplot, which is replaced by as many as are needed. By default a new
            figure is made.

        Returns
        -------
        Axes or array of Axes
            The matplotlib axes, in an array if there are several panels.

        Raises
        ------
        FormulaError
            If a name or an option is wrong, or ``ax`` does not match the panels.
        DataError
            If ``covariates`` has a column that the model does not use, or too many rows.
        JointVAError
            If the model has no markers, or for a confidence band after ``hessian=None``.

        Examples
        --------
        >>> ax = fit.plot_markers(band="subjects")
        >>> ax.get_ylabel()
        'log(serBilir)'
        """
        from ..plots.population import plot_markers

        return plot_markers(self._model, marker, covariates, times, band, alpha, ax)

    def plot_hazard(
        self,
        event: Names | None = None,
        *,
        covariates: Table | None = None,
        times: Numbers | None = None,
        quantiles: Numbers = (0.1, 0.5, 0.9),
        ax: PanelAxes | None = None,
    ) -> Panels:
        """Plot quantiles of each event's hazard over the distribution of the random effects, on a log scale.

        Parameters
        ----------
        event : str or list of str, optional
            The events to draw, each in a panel; by default all.
        covariates : dict or table, optional
            A row for each set of curves, as for `plot_markers`.
        times : list of float, optional
            Where the curves are evaluated, on the event's clock; by default over its follow-up.
        quantiles : float or list of float, default (0.1, 0.5, 0.9)
            Numbers between 0 and 1.
        ax : Axes or list of Axes, optional
            One for each panel, or one empty subplot, which is replaced by as many as are needed. By default a new
            figure is made.

        Returns
        -------
        Axes or array of Axes
            The matplotlib axes, in an array if there are several panels.

        Raises
        ------
        FormulaError
            If a name or an option is wrong, or ``ax`` does not match the panels.
        DataError
            If ``covariates`` has a column that the model does not use, or too many rows.
        JointVAError
            If the model has no events, or a transition's hazard depends on the time of an earlier one.

        Examples
        --------
        >>> ax = fit.plot_hazard(covariates={"age": [40, 60]}, quantiles=0.5)
        >>> ax.get_ylabel()
        'Hazard of death'
        """
        from ..plots.population import plot_hazard

        return plot_hazard(self._model, event, covariates, times, quantiles, ax)

    def plot_association(
        self,
        term: Names | None = None,
        event: Names | None = None,
        *,
        values: Numbers | None = None,
        reference: Number | None = None,
        at: Covariates | None = None,
        alpha: float = 0.05,
        ax: PanelAxes | None = None,
    ) -> Panels:
        """Plot the hazard ratio against a marker's value, or whatever else a hazard is linked to, with a band.

        The curve joins all the terms that hold it, such as ``value(m)`` and ``I(value(m)^2)``. `contrast` gives the
        numbers, for ``changes={term: [reference, *values]}`` and ``exp=True``.

        Parameters
        ----------
        term : str or list of str, optional
            What goes on the horizontal axis, such as "value(bili)" or "slope(bili)". By default each one that is in a
            non-linear association, or all if there is none.
        event : str or list of str, optional
            The events to draw; by default all. Each pair of a term and an event has a panel.
        values : list of float, optional
            Where the curve is evaluated; by default over the middle 98% of the subjects' fitted values.
        reference : float, optional
            The value at which the ratio is one; by default the rounded median in the middle of follow-up.
        at : dict, optional
            Values of the covariates, the time or the other associations by which the term is multiplied. A list gives
            a curve for each value. Another association is at its median by default.
        alpha : float, default 0.05
            The band is a pointwise confidence interval of level ``1 - alpha``.
        ax : Axes or list of Axes, optional
            As for `plot_hazard`.

        Returns
        -------
        Axes or array of Axes
            The matplotlib axes, in an array if there are several panels.

        Raises
        ------
        FormulaError
            If a name or an option is wrong, or the ratio depends on a covariate that ``at`` does not give.
        JointVAError
            If no hazard has an association; or if the fit was saved without its data, and a default needs them.

        Examples
        --------
        >>> ax = fit.plot_association("value(bili)", reference=0)
        >>> ax.get_xlabel()
        'value(bili)'
        """
        from ..plots.association import plot_association

        return plot_association(self._model, term, event, values, reference, at, alpha, ax)

    def plot_subject(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Landmark,
        horizon: Number | None = None,
        id: SubjectId | None = None,
        marker: Names | None = None,
        alpha: float | None = 0.05,
        ax: PanelAxes | None = None,
        interval: RiskInterval = "confidence",
    ) -> Panels:
        """Plot one subject's measurements and predicted markers, beside their risk after the landmark.

        The markers' panels are followed by one for the terminal events and one for the recurrent events, if there are
        any. Measurements after the landmark are hollow, and are not used.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            The subject's rows, as for `predict_risk`; by default the fitted tables.
        landmark : float, str, dict or Series
            The time up to which the history is known, as for `predict_risk`.
        horizon : float, optional
            The last time, on the model's time scale; by default the end of the fitted follow-up.
        id : int or str, optional
            The subject, if the tables have several or the fitted ones are used.
        marker : str or list of str, optional
            The markers to draw, each in a panel; by default all.
        alpha : float or None, default 0.05
            One less the level of the intervals. None leaves them out.
        ax : Axes or list of Axes, optional
            One for each panel, or one empty subplot, which is replaced by as many as are needed. By default a new
            figure is made.
        interval : {"confidence", "subject"}, default "confidence"
            Whether the risks' bands are for the mean risk of all who have this history, or for the subject's own, as in
            `predict_risk`. A marker's band is always for the subject's own curve, without measurement error.

        Returns
        -------
        Axes or array of Axes
            The matplotlib axes, in an array if there are several panels.

        Raises
        ------
        FormulaError
            If the horizon is not after the landmark, a name or an option is wrong, or ``ax`` does not match the panels.
        DataError
            If there are several subjects and ``id`` names none of them, or a table cannot be used.
        JointVAError
            For intervals after ``hessian=None``, and for a fitted subject of a fit that was saved without its data.

        Examples
        --------
        >>> axes = fit.plot_subject(id=2, landmark=5, horizon=12)
        >>> [ax.get_ylabel() for ax in axes]
        ['log(serBilir)', 'Risk of death']
        """
        from ..plots.subject import plot_subject

        horizon = cast(float | None, horizon)
        return plot_subject(self._model, data, event_data, id, landmark, horizon, marker, alpha, ax, interval)

    def plot_survival(
        self,
        event: Names | None = None,
        *,
        by: BySubject | None = None,
        start: Number | None = None,
        end: Number | None = None,
        ax: PanelAxes | None = None,
        alpha: float | None = 0.05,
        at_risk: bool | Numbers | None = None,
    ) -> Panels:
        """Plot the cohort's fitted survival over its Kaplan-Meier estimate, with a band and the numbers at risk.

        Competing events give cumulative incidences and a multi-state model the states' probabilities, both over
        Aalen-Johansen's estimate. A recurrent event gives its mean number. The fitted curve is averaged over the random
        effects and over the covariates of those at risk.

        Parameters
        ----------
        event : str or list of str, optional
            The events to draw, or in a multi-state model the states; by default all.
        by : str, dict or Series, optional
            Up to 10 groups of subjects, each with its curves: a column's name, or a dict or Series by id.
        start, end : float, optional
            The range of time. The curves are conditional on being event-free at the start, which by default is the
            first entry.
        ax : Axes or list of Axes, optional
            One for each panel, or one empty subplot, which is replaced by as many as are needed. By default a new
            figure is made.
        alpha : float or None, default 0.05
            One less the level of the nonparametric estimate's pointwise confidence band. None leaves it out.
        at_risk : bool or list of float, optional
            Whether to write the numbers at risk below the plot, or the times at which to write them. By default they
            are written at round times, unless ``ax`` is too low to hold them.

        Returns
        -------
        Axes or array of Axes
            The matplotlib axes, in an array if there are several panels.

        Raises
        ------
        FormulaError
            If a name or an option is wrong, the end is not after the start, or ``ax`` does not match the panels.
        DataError
            If ``by`` makes too many groups or changes within a subject, or nobody is at risk in the range.
        JointVAError
            If an event is left- or interval-censored, or the fit was saved without its data.

        Examples
        --------
        >>> ax = fit.plot_survival(end=10)
        >>> ax.get_ylabel()
        'Survival probability'
        """
        from ..plots.survival import plot_survival

        return plot_survival(
            self._model, event, by, cast(float | None, start), cast(float | None, end), ax, alpha, at_risk
        )

    def plot_residuals(
        self,
        kind: ResidualPlotKind | None = None,
        part: Names | None = None,
        *,
        against: BySubject | None = None,
        seed: Seed | None = 0,
        ax: PanelAxes | None = None,
    ) -> Panels:
        """Plot residuals, with a panel for each marker or event.

        Parameters
        ----------
        kind : {"conditional", "marginal", "standardised", "qq", "martingale", "cox-snell"}, optional
            One of the kinds of `residuals`, or "qq" for a normal quantile plot of a Gaussian marker's. "cox-snell"
            draws their cumulative hazard, which should follow the diagonal. The default is "conditional", or
            "cox-snell" without markers ("martingale" if a transition is interval-censored).
        part : str or list of str, optional
            The markers or events to draw; by default all.
        against : str, dict or Series, optional
            The horizontal axis: a column's name, or a dict or Series by id. The default is a marker's fitted values, or
            for martingale residuals the subjects' order.
        seed : int, numpy Generator or None, default 0
            For "qq" and "cox-snell", which draw the random effects so that the residuals are not shrunk.
        ax : Axes or list of Axes, optional
            One for each panel, or one empty subplot, which is replaced by as many as are needed. By default a new
            figure is made.

        Returns
        -------
        Axes or array of Axes
            The matplotlib axes, in an array if there are several panels.

        Raises
        ------
        FormulaError
            If a name or the kind is wrong, "qq" or "cox-snell" is given ``against``, or ``ax`` does not match the
            panels.
        DataError
            If ``against`` is not a column.
        JointVAError
            For "qq" of a marker that is not Gaussian; and if the fit was saved without its data, or is of Dask
            DataFrames.

        Examples
        --------
        >>> ax = fit.plot_residuals("standardised", against="year")
        >>> ax.get_ylabel()
        'Standardised residual'
        """
        from ..plots.residuals import plot_residuals

        return plot_residuals(self._model, kind, part, against, seed, ax)

    def plot_calibration(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Number,
        horizon: Numbers,
        groups: Integer = 10,
        weights: BySubject | None = None,
        ax: PanelAxes | None = None,
        clusters: BySubject | None = None,
        alpha: float | None = 0.05,
    ) -> Panels:
        """Plot the observed against the predicted risks of `calibration`, with a panel for each event.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            Tables with outcomes, as for `accuracy`; by default the fitted subjects.
        landmark : float
            The time up to which each subject's history is used.
        horizon : float or list of float
            The end of the window, on the model's time scale.
        groups : int, default 10
            The number of groups, of about equal weight. Equal risks stay together, so there may be fewer.
        weights : str, dict or Series, optional
            For new data, each subject's weight: a column's name, or a dict or Series by id.
        ax : Axes or list of Axes, optional
            One for each panel, or one empty subplot, which is replaced by as many as are needed. By default a new
            figure is made.
        clusters : str, dict or Series, optional
            Each subject's cluster, in the same forms as ``weights``. The fitted subjects keep those of the fit.
        alpha : float or None, default 0.05
            One less the level of the observed risks' confidence intervals. None leaves them out.

        Returns
        -------
        Axes or array of Axes
            The matplotlib axes, in an array if there are several panels.

        Raises
        ------
        FormulaError
            If ``ax`` does not match the panels, or as for `calibration`.
        DataError
            As for `accuracy`.
        JointVAError
            As for `accuracy`.

        Examples
        --------
        >>> ax = fit.plot_calibration(landmark=3, horizon=8, groups=5)
        >>> ax.get_title()
        'death, from year 3 to 8'
        """
        from ..plots.calibration import plot_calibration

        table = self.calibration(
            data,
            event_data,
            landmark=landmark,
            horizon=horizon,
            groups=groups,
            weights=weights,
            clusters=clusters,
            alpha=alpha,
        )
        return plot_calibration(table, self._model.specs.options.time, alpha, ax)

    def plot_roc(
        self,
        data: NewTables | None = None,
        event_data: NewTables | None = None,
        *,
        landmark: Number,
        horizon: Numbers,
        weights: BySubject | None = None,
        clusters: BySubject | None = None,
        alpha: float | None = 0.05,
        label: str | None = None,
        ax: PanelAxes | None = None,
    ) -> Panels:
        """Plot the curves of `roc`, with a panel for each event and the AUC of `accuracy` in the legend.

        Parameters
        ----------
        data, event_data : table or dict of tables, optional
            Tables with outcomes, as for `accuracy`; by default the fitted subjects.
        landmark : float
            The time up to which each subject's history is used.
        horizon : float or list of float
            The end of the window, on the model's time scale. Each has a curve.
        weights, clusters : str, dict or Series, optional
            Each subject's weight and cluster, as for `accuracy`.
        alpha : float or None, default 0.05
            One less the level of the AUC's confidence interval. None leaves it out.
        label : str, optional
            The fit's name in the legend. To compare fits, draw each with its label into the same ``ax``.
        ax : Axes or list of Axes, optional
            One for each panel, or one empty subplot, which is replaced by as many as are needed. By default a new
            figure is made.

        Returns
        -------
        Axes or array of Axes
            The matplotlib axes, in an array if there are several panels.

        Raises
        ------
        FormulaError
            If ``ax`` does not match the panels, or as for `accuracy`.
        DataError
            As for `accuracy`.
        JointVAError
            As for `accuracy`.

        Examples
        --------
        >>> ax = fit.plot_roc(landmark=3, horizon=8, alpha=None)
        >>> ax.get_legend().get_texts()[0].get_text()
        'AUC 0.86'
        """
        from ..plots.roc import plot_roc

        return plot_roc(
            self._model,
            data,
            event_data,
            landmark=landmark,
            horizon=horizon,
            weights=weights,
            clusters=clusters,
            alpha=alpha,
            label=label,
            ax=ax,
        )

    def plot_standardised(
        self,
        variable: str,
        *,
        times: Numbers | None = None,
        kind: StandardisedKind = "risk",
        levels: Levels | None = None,
        landmark: Number | None = None,
        data: NewTables | None = None,
        weights: BySubject | None = None,
        alpha: float | None = 0.05,
        part: Names | None = None,
        difference: bool = False,
        ax: PanelAxes | None = None,
    ) -> Panels:
        """Plot the curves of `standardise`: what the whole cohort would have seen at each level of a covariate.

        Parameters
        ----------
        variable : str
            The column to set, such as the treatment.
        times : list of float, optional
            Where the curves are evaluated; by default over the follow-up, or for markers over their measurements.
        kind : {"risk", "survival", "rmst", "marker"}, default "risk"
            What is averaged, as for `standardise`.
        levels : list, optional
            Up to 10 values to set, the reference first; by default all the levels.
        landmark : float, optional
            Start from this time, with everybody free of events then. By default it is the origin.
        data : table or dict of tables, optional
            The covariates of a standard population, to average over in place of the fitted subjects.
        weights : str, dict or Series, optional
            The weights of that population's subjects.
        alpha : float or None, default 0.05
            One less the level of the pointwise confidence bands. None leaves them out.
        part : str or list of str, optional
            The events whose risks to draw, or the markers, each in a panel; by default all.
        difference : bool, default False
            Whether to draw each level's difference from the first, in place of the levels' own curves.
        ax : Axes or list of Axes, optional
            One for each panel, or one empty subplot, which is replaced by as many as are needed. By default a new
            figure is made.

        Returns
        -------
        Axes or array of Axes
            The matplotlib axes, in an array if there are several panels.

        Raises
        ------
        FormulaError
            If a name or an option is wrong, ``ax`` does not match the panels, or as for `standardise`.
        DataError
            As for `standardise`.
        JointVAError
            As for `standardise`.

        Examples
        --------
        >>> ax = fit.plot_standardised("sex")
        >>> ax.get_ylabel()
        'Standardised risk of death'
        """
        from ..plots.standardised import plot_standardised

        return plot_standardised(
            self._model,
            variable,
            times=times,
            kind=kind,
            levels=levels,
            landmark=landmark,
            data=data,
            weights=weights,
            alpha=alpha,
            part=part,
            difference=difference,
            ax=ax,
        )

    def plot_forest(
        self,
        params: ParameterKeys | None = None,
        *,
        alpha: float = 0.05,
        method: IntervalMethod = "wald",
        ax: PanelAxes | None = None,
        labels: LabelsByName | None = None,
        decimals: Integer | None = None,
    ) -> Panel:
        """Plot estimates and their intervals; as hazard ratios if all are effects on a hazard.

        Parameters
        ----------
        params : key, str or list, optional
            A key, a submodel's name, or a list of these; see "Parameter keys" in `JointResults`. The default is the
            events' covariates and associations, or failing that every coefficient but the intercepts.
        alpha : float, default 0.05
            One less the level of the intervals.
        method : {"wald", "profile"}, default "wald"
            The kind of interval, as for `conf_int`.
        ax : Axes, optional
            Where to draw. By default a new figure is made.
        labels : dict, optional
            Your own texts. That of a variable or a submodel replaces its name wherever it occurs. That of a term or a
            key replaces the row's whole label.
        decimals : int, optional
            The decimals of every number. The default is two, or as many as tell each estimate from its limits.

        Returns
        -------
        Axes
            The matplotlib axes.

        Raises
        ------
        FormulaError
            If a key or a name in ``labels`` is unknown or ambiguous, or an option is wrong.
        JointVAError
            As for `conf_int`.

        Examples
        --------
        >>> ax = fit.plot_forest(labels={"age": "Age, per year"})
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['Age, per year', 'sex: male vs female', 'bili: current value']
        """
        from ..plots.forest import plot_forest

        return plot_forest(self._model, params, alpha, method, ax, labels, cast(int | None, decimals))

    def plot_profile(
        self, key: ParameterKey, values: Numbers | None = None, *, alpha: float = 0.05, ax: PanelAxes | None = None
    ) -> Panel:
        """Plot the deviance of `profile`, with its interval and a coefficient's Wald approximation.

        Parameters
        ----------
        key : tuple or str
            The parameter. See "Parameter keys" in `JointResults`.
        values : list of float, optional
            The values at which to hold it. By default they span its 99% interval.
        alpha : float, default 0.05
            One less the level of the interval that is marked.
        ax : Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        Axes
            The matplotlib axes.

        Raises
        ------
        FormulaError
            As for `profile`.
        JointVAError
            If there are fewer than two values, or the fit was saved without its data.

        Examples
        --------
        >>> ax = fit.plot_profile("value(bili)")
        >>> ax.get_xlabel()
        'death: value(bili)'
        """
        from ..plots.profile import plot_profile

        return plot_profile(self._model, key, values, alpha, ax)


def fitted_model_of(results: JointResults) -> FittedModel:
    """Returns the record behind a fit, for use within the package."""
    return results._model  # noqa: SLF001
