"""Plotting a fit. Each method imports its figure when it is called, as matplotlib is optional and slow to load."""

from typing import Any

from .checking import Checking


class Plotting(Checking):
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

        return plot_markers(self, marker, covariates, times, band, alpha, ax)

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

        return plot_hazard(self, event, covariates, times, quantiles, ax)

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

        return plot_subject(self, data, event_data, id, landmark, horizon, marker, alpha, ax)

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

        return plot_survival(self, event, by, start, end, ax)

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

        return plot_residuals(self, kind, part, against, seed, ax)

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
        return plot_calibration(table, self._estimates.blueprint.specs.options.time, ax)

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

        return plot_forest(self, params, alpha, method, ax)

    def plot_profile(self, key: Any, values: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The deviance of `profile`, with the interval at level 1 - alpha and a coefficient's Wald approximation."""
        from ..plots.estimates import plot_profile

        return plot_profile(self, key, values, alpha, ax)
