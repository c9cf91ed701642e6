"""`JointResults`, the public face of a `FittedModel`. Each method documents a function of it, and calls that.

The plotting methods import their figures when they are called, as matplotlib is optional and slow to load.
"""

import os
from typing import Any

import pandas as pd

from ..errors import random_generator, require_count
from ..fitted import estimates
from ..fitted.model import FittedModel
from ..inference import wald
from ..inference.bootstrap import Bootstrap, bootstrap
from ..inference.bound_gap import bound_gap
from ..inference.intervals import confidence_intervals, profile_table
from ..inference.random_effects import CovariancesById
from ..inference.residual_tables import ByPart, fitted_table, residual_table
from ..inference.wald import WaldTest
from ..kernels.threads import serial_blas
from ..parameters.names import key_index
from ..prediction.scores import accuracy_table, calibration_table
from ..prediction.tables import predict_events, predict_markers, validation_set_of
from ..report.progress import Progress
from ..report.summary import Summary
from ..report.tables import summarise
from ..simulation.from_fit import simulate_fitted_study
from ..storage.fits import save_fit
from .simulated import Simulated


class JointResults:
    """What `JointModel.fit` returns. Coefficients are indexed by (submodel, term)."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model

    def __repr__(self) -> str:
        parts = ", ".join(part.name for part in self._model.overview.parts)
        caveat = "" if self.converged else ", not converged"
        return f"<JointResults of {parts}: {self.n_subjects:,} subjects, llf {self.llf:.3f}{caveat}>"

    @property
    def llf(self) -> float:
        """The maximised lower bound or log-likelihood, with all its constants."""
        return self._model.llf

    @property
    def n_params(self) -> float:
        """The number of estimated parameters, variance components included. A penalised baseline counts for fewer."""
        return self._model.n_params

    @property
    def likelihood(self) -> str:
        """What the estimates maximise: ``"gva"``, the variational bound, or ``"exact"``."""
        return self._model.likelihood

    @property
    def aic(self) -> float:
        """A default fit that kept the bound uses an estimate of the log-likelihood, as the others use theirs."""
        return self._model.aic

    @property
    def bic(self) -> float:
        """As `aic`. The sample size in it is the number of subjects, or the sum of their weights."""
        return self._model.bic

    @property
    def nobs(self) -> int:
        """The number of measurements; without markers, of event rows."""
        return self._model.overview.n_measurements or self._model.overview.n_event_rows

    @property
    def n_subjects(self) -> int:
        return self._model.overview.n_subjects

    @property
    def converged(self) -> bool:
        """Whether the estimates are at a finite, isolated maximum. If not, the summary says why."""
        return self._model.converged

    @property
    def is_singular(self) -> bool:
        """Whether a variance is zero, or some random effects are perfectly correlated."""
        return self._model.is_singular

    @property
    def quadrature_error(self) -> float:
        """An estimate of the error in ``llf`` from numerical integration."""
        return self._model.maximum.accuracy.error

    @property
    def params(self) -> pd.Series:
        return estimates.coefficients(self._model)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; zero for a fixed coefficient."""
        return estimates.standard_errors(self._model)

    @property
    def zvalues(self) -> pd.Series:
        return estimates.z_values(self._model)

    @property
    def pvalues(self) -> pd.Series:
        return estimates.p_values(self._model)

    def cov_params(self) -> pd.DataFrame:
        index = self._model.coefficient_index
        return pd.DataFrame(self._model.coefficient_covariance, index, index, copy=True)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the markers' random effects."""
        return estimates.random_effects_covariance(self._model)

    @property
    def cov_frailty(self) -> pd.DataFrame:
        """The covariance of the log frailties, by event."""
        return estimates.frailty_covariance(self._model)

    @property
    def cov_resid(self) -> pd.DataFrame:
        """The covariance of the markers' errors at one visit."""
        return estimates.residual_covariance(self._model)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Standard deviations and correlations, with Wald intervals. One at the edge of its range has none."""
        return estimates.variance_components(self._model, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        return summarise(self._model, alpha)

    def conf_int(self, alpha: float = 0.05, method: str = "wald", params: Any = None) -> pd.DataFrame:
        """Intervals, in the columns ``lower`` and ``upper``.

        ``method`` is ``"wald"`` or ``"profile"``. ``params`` is a key or a list of keys, of coefficients or
        variance components; the default is every coefficient.
        """
        return confidence_intervals(self._model, alpha, method, params)

    def profile(self, key: Any, values: Any = None) -> pd.DataFrame:
        """The profile likelihood of a coefficient or variance component.

        The columns are ``value``, ``llf`` and ``z``, the signed root of the deviance. By default the values span the
        99% interval. Under a penalised baseline the deviance counts the change in the penalty, and ``llf`` is the
        fit's less half of it.
        """
        return profile_table(self._model, key, values)

    def wald_test(self, hypothesis: Any, value: Any = 0.0) -> WaldTest:
        """Tests that coefficients, or combinations of them, equal ``value``.

        ``hypothesis`` is a key; a term such as ``("bili", "ns(year, 3)")``, for all its columns; a dict from key to
        weight, for one combination; a list of these; or a matrix with a column for each of ``params``.
        """
        contrasts = wald.contrast_matrix(self._model.layout, hypothesis)
        return wald.wald_test(contrasts, value, self.params.to_numpy(), self._model.coefficient_covariance)

    def bootstrap(self, n: int, seed: Any = None, *, progress: Any = "auto", client: Any = None) -> Bootstrap:
        """Refits ``n`` resamples of the subjects; of whole clusters if the fit was clustered.

        With a Dask ``client``, its workers share the resamples.
        """
        require_count("n", n, 2)
        with serial_blas(), Progress(progress, "Resampling", n) as bar:
            return bootstrap(self._model.require_problem(), self._model.maximum, n, seed, client, bar)

    def bound_gap(self) -> float:
        """How far ``llf`` lies below the exact log-likelihood at the same estimates; zero for an exact fit."""
        return bound_gap(self._model)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Conditional means, with a row for each id. Log frailties come last."""
        ids, means, _ = self._model.conditional_moments
        return pd.DataFrame(means, ids, key_index(self._model.layout.effects), copy=True)

    @property
    def random_effects_cov(self) -> CovariancesById:
        """Conditional covariances: ``fit.random_effects_cov[id]`` is a labelled matrix."""
        ids, _, covariances = self._model.conditional_moments
        return CovariancesById(ids, key_index(self._model.layout.effects), covariances)

    def fitted(self, kind: str = "conditional") -> ByPart:
        """The markers' fitted means, on the scale of each formula's response.

        ``kind`` is ``"conditional"``, at each subject's random effects, or ``"marginal"``, averaged over the
        population. The result is laid out as that of `residuals`.
        """
        return fitted_table(self._model, kind)

    def residuals(self, kind: str = "conditional", *, seed: Any = None) -> ByPart:
        """A column for each marker or event, with its table's index. Rows that were not used are NaN.

        Where the parts' tables have different indexes, the result is a dict of Series by name.

        Parameters
        ----------
        kind : for markers, ``"marginal"``, ``"conditional"`` or ``"standardised"``; for events, ``"martingale"`` or
            ``"cox-snell"``.
        seed : if given, what is unobserved is drawn from its distribution given the subject's data, and not averaged
            over. Plots of the residuals' distribution need this, as averages are shrunk.
        """
        return residual_table(self._model, kind, seed=seed)

    def predict_risk(
        self, data: Any = None, event_data: Any = None, *, landmark: Any, times: Any, alpha: float | None = 0.05
    ) -> pd.DataFrame:
        """The risk of each event in (landmark, time], given the history up to the landmark.

        Every subject is taken to be free of terminal events at the landmark, whatever the tables say, and nothing
        later is used. The risk is a cumulative incidence; for a recurrent event, an expected number. The columns are
        ``id``, ``event``, ``time``, ``risk``, ``lower`` and ``upper``.

        Parameters
        ----------
        data, event_data : tables like the fitted ones, or dicts of them by part. Measurements and outcomes may be
            absent. With neither table, the fitted subjects.
        landmark : a number; or for one per subject a column's name, or a dict or Series by id.
        times : on the model's time scale, not counted from the landmark.
        alpha : one less the level of the intervals, which carry the parameters' uncertainty. None leaves them out,
            and is much faster.
        """
        return predict_events(self._model, "risk", data, event_data, landmark, times, alpha)

    def predict_survival(
        self, data: Any = None, event_data: Any = None, *, landmark: Any, times: Any, alpha: float | None = 0.05
    ) -> pd.DataFrame:
        """The probability of no terminal event by each time; in a multi-state model, of no absorbing state.

        It takes the arguments of `predict_risk`. The columns are ``id``, ``time``, ``survival``, ``lower``, ``upper``.
        """
        return predict_events(self._model, "survival", data, event_data, landmark, times, alpha)

    def predict_hazard(
        self, data: Any = None, event_data: Any = None, *, landmark: Any, times: Any, alpha: float | None = 0.05
    ) -> pd.DataFrame:
        """Each event's rate among those with this history who are then at risk of it.

        It takes the arguments of `predict_risk`, and gives the column ``hazard`` in place of ``risk``.
        """
        return predict_events(self._model, "hazard", data, event_data, landmark, times, alpha)

    def predict_states(
        self, data: Any = None, event_data: Any = None, *, landmark: Any, times: Any, alpha: float | None = 0.05
    ) -> pd.DataFrame:
        """The probability of being in each state. Competing events lead from "event-free" to states of their names.

        It takes the arguments of `predict_risk`. The columns are ``id``, ``state``, ``time``, ``probability``,
        ``lower`` and ``upper``.
        """
        return predict_events(self._model, "state", data, event_data, landmark, times, alpha)

    def predict_markers(
        self,
        data: Any = None,
        event_data: Any = None,
        *,
        times: Any,
        level: str = "subject",
        landmark: Any = None,
        alpha: float | None = 0.05,
    ) -> pd.DataFrame:
        """Each marker's expected response, in the columns ``id``, ``marker``, ``time``, ``mean``, ``lower``, ``upper``.

        Parameters
        ----------
        data, event_data, times, alpha : as for `predict_risk`.
        level : ``"subject"`` for the subject's own curve, with intervals that also carry the uncertainty of its random
            effects; or ``"population"`` for the mean over all subjects with these covariates.
        landmark : use only the history up to it, as `predict_risk` does. By default all the measurements are used,
            and the outcomes if the tables have them.
        """
        return predict_markers(self._model, data, event_data, times=times, level=level, landmark=landmark, alpha=alpha)

    def accuracy(
        self, data: Any = None, event_data: Any = None, *, landmark: float, horizon: Any, weights: Any = None
    ) -> pd.DataFrame:
        """The AUC and Brier score of each terminal event's risk in (landmark, horizon], weighted for censoring.

        They are over the subjects who are under observation and event-free at the landmark. The columns are ``event``,
        ``landmark``, ``horizon``, ``auc``, ``brier``, ``n_at_risk`` and ``n_events``.

        Parameters
        ----------
        data, event_data : tables with outcomes. With neither, the fitted subjects, which flatters the model; see
            `cross_validate`.
        horizon : one time or several, on the model's time scale.
        weights : for new data, each subject's weight: a column's name, or a dict or Series by id.
        """
        return accuracy_table(validation_set_of(self._model, data, event_data, landmark, horizon, weights))

    def calibration(
        self,
        data: Any = None,
        event_data: Any = None,
        *,
        landmark: float,
        horizon: Any,
        groups: int = 10,
        weights: Any = None,
    ) -> pd.DataFrame:
        """The mean ``predicted`` risk and the Aalen-Johansen ``observed`` one, in groups of rising predicted risk.

        It takes the arguments of `accuracy`. The other columns are ``event``, ``landmark``, ``horizon``, ``group``,
        ``n_at_risk`` and ``n_events``.
        """
        require_count("groups", groups, 1)
        return calibration_table(validation_set_of(self._model, data, event_data, landmark, horizon, weights), groups)

    def simulate(self, seed: Any = None) -> Simulated:
        """New random effects, events and measurements for the fitted subjects, drawn at the estimates.

        Covariates, entry, visits and censoring stay as observed. Past an observed event, a subject borrows the visits
        and the censoring of someone who was followed for longer. ``.model()`` of the result is ready to be fitted.
        """
        return Simulated(simulate_fitted_study(self._model, random_generator(seed)))

    def save(self, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
        """Writes the fit to one file, which `jointva.load` opens in this and every later release.

        By default the file holds no subject's rows or ids. With ``include_data`` it holds the columns that the model
        uses, so that random effects, residuals, profiles and the bootstrap work after loading.
        """
        save_fit(self._model, path, include_data)

    def plot_markers(
        self,
        marker: Any = None,
        *,
        covariates: Any = None,
        times: Any = None,
        band: str = "confidence",
        alpha: float | None = 0.05,
        ax: Any = None,
    ) -> Any:
        """Each marker's population mean over time, with a pointwise band.

        Parameters
        ----------
        marker : a name or a list of names; by default all. Each has a panel.
        covariates : a dict or table with a row for each curve. A covariate that is left out is at the subjects' median
            or commonest level.
        times : where the curves are evaluated; by default over the range of the measurements.
        band : ``"confidence"`` for the mean's uncertainty, or ``"subjects"`` for the spread of the subjects' curves.
        alpha : one less the band's level. None leaves it out.
        ax : matplotlib axes, one for each panel. One empty subplot is replaced by as many as are needed. The result
            is the axes, in an array if there are several.
        """
        from ..plots.population import plot_markers

        return plot_markers(self._model, marker, covariates, times, band, alpha, ax)

    def plot_hazard(
        self,
        event: Any = None,
        *,
        covariates: Any = None,
        times: Any = None,
        quantiles: Any = (0.1, 0.5, 0.9),
        ax: Any = None,
    ) -> Any:
        """Quantiles of each event's hazard over the random effects' distribution, on a log scale.

        Parameters
        ----------
        event : a name or a list of names; by default all. Each has a panel.
        covariates, ax : as for `plot_markers`.
        times : on the event's own clock; by default over its follow-up.
        quantiles : numbers between 0 and 1.
        """
        from ..plots.population import plot_hazard

        return plot_hazard(self._model, event, covariates, times, quantiles, ax)

    def plot_subject(
        self,
        data: Any = None,
        event_data: Any = None,
        *,
        landmark: Any,
        horizon: float | None = None,
        id: Any = None,
        marker: Any = None,
        alpha: float | None = 0.05,
        ax: Any = None,
    ) -> Any:
        """One subject's measurements and predicted markers, beside their risk after the landmark.

        Parameters
        ----------
        data, event_data, landmark, alpha : as for `predict_risk`.
        horizon : the last time, on the model's scale; by default the end of the fitted follow-up.
        id : the subject, if the tables have several or the fitted ones are used.
        marker, ax : as for `plot_markers`. The markers' panels are followed by one for the terminal events and one for
            the recurrent events, if there are any.
        """
        from ..plots.subject import plot_subject

        return plot_subject(self._model, data, event_data, id, landmark, horizon, marker, alpha, ax)

    def plot_survival(
        self, event: Any = None, *, by: Any = None, start: float | None = None, end: float | None = None, ax: Any = None
    ) -> Any:
        """The cohort's fitted survival over its Kaplan-Meier estimate.

        Competing events give cumulative incidences and a multi-state model the states' probabilities, both over
        Aalen-Johansen's estimate. A recurrent event gives its mean number. The fitted curve is averaged over the random
        effects and over the covariates of those at risk.

        Parameters
        ----------
        event : a name or a list of names; by default all. In a multi-state model, the names of states.
        by : groups of subjects: a column's name, or a dict or Series by id.
        start, end : the range of time. The curves are conditional on being event-free at the start, which by default
            is the first entry.
        ax : as for `plot_markers`.
        """
        from ..plots.survival import plot_survival

        return plot_survival(self._model, event, by, start, end, ax)

    def plot_residuals(
        self, kind: str | None = None, part: Any = None, *, against: Any = None, seed: Any = 0, ax: Any = None
    ) -> Any:
        """Residuals, with a panel for each marker or event.

        Parameters
        ----------
        kind : one of those of `residuals`, or ``"qq"`` for a normal quantile plot. The default is ``"conditional"``,
            or ``"cox-snell"`` without markers.
        part : a marker's or event's name, or a list of names; by default all.
        against : a column's name, or a dict or Series by id. By default a marker's fitted values, or for martingale
            residuals the subjects' order.
        seed : for ``"qq"`` and ``"cox-snell"``, which draw the random effects so that the residuals are not shrunk.
        ax : as for `plot_markers`.
        """
        from ..plots.residuals import plot_residuals

        return plot_residuals(self._model, kind, part, against, seed, ax)

    def plot_calibration(
        self,
        data: Any = None,
        event_data: Any = None,
        *,
        landmark: float,
        horizon: Any,
        groups: int = 10,
        weights: Any = None,
        ax: Any = None,
    ) -> Any:
        """Observed against predicted risks, with a panel for each event. It takes the arguments of `calibration`."""
        from ..plots.calibration import plot_calibration

        table = self.calibration(data, event_data, landmark=landmark, horizon=horizon, groups=groups, weights=weights)
        return plot_calibration(table, self._model.specs.options.time, ax)

    def plot_forest(self, params: Any = None, *, alpha: float = 0.05, method: str = "wald", ax: Any = None) -> Any:
        """Estimates and their intervals; as hazard ratios if all are effects on a hazard.

        Parameters
        ----------
        params : a key, a submodel's name, or a list of these. By default the events' covariates and associations, or
            failing that every coefficient but the intercepts.
        alpha, method : as for `conf_int`.
        ax : matplotlib axes.
        """
        from ..plots.estimates import plot_forest

        return plot_forest(self._model, params, alpha, method, ax)

    def plot_profile(self, key: Any, values: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The deviance of `profile`, with the interval at level 1 - alpha and a coefficient's Wald approximation."""
        from ..plots.estimates import plot_profile

        return plot_profile(self._model, key, values, alpha, ax)


def fitted_model_of(results: JointResults) -> FittedModel:
    """The record behind a fit, for the package's own use."""
    return results._model
