"""Dynamic predictions from a fit, and their accuracy."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.cohort import Cohort
from ..data.new_data import NewData
from ..data.reading import check_early_measurements
from ..errors import FormulaError, JointVAError, require_choice, require_count
from ..inference.wald import normal_quantile
from ..prediction.extrapolation import range_of_markers
from ..prediction.hazard_quantiles import hazard_quantiles
from ..prediction.predictor import Predictor, check_range, require_covariance
from ..prediction.scores import Trial, accuracy_table, calibration_table, checked_horizons
from ..prediction.subjects import Subjects, open_new_data, read_times
from ..prediction.terms import Setting
from .inference import Inference


class Predicting(Inference):
    def _predictor(self, alpha: float | None) -> Predictor:
        model = self._estimates.blueprint, self._layout, self._maximum.theta
        if alpha is None:
            return Predictor(*model)
        quantile = normal_quantile(alpha)
        return Predictor(*model, require_covariance(self._estimates.covariance), quantile)

    def _new_data(self, data: Any, event_data: Any) -> NewData | None:
        if data is None and event_data is None:
            return None
        return open_new_data(self._estimates.blueprint.specs, data, event_data)

    def _new_subjects(self, new: NewData, cohort: Cohort, weights: Any = None) -> Subjects:
        """Measurements before the origin are used. They deserve a warning unless the fitted data had some too."""
        blueprint = self._estimates.blueprint
        if all(marker.first_time >= blueprint.specs.options.origin for marker in blueprint.census.markers):
            check_early_measurements(new.readers, cohort.markers, cohort.ids)
        return Subjects.new(new, cohort, weights)

    def _event_times(self, option: str, given: Any) -> np.ndarray:
        specs, times = self._estimates.blueprint.specs, read_times(option, given)
        if not specs.events:
            raise JointVAError("This model has no events to predict.")
        # This is the end of all follow-up. Each event's own times at risk are checked once the landmarks are known.
        last = max(specs.events, key=lambda event: event.end)
        check_range(times[times >= specs.options.origin], {last.name: (specs.options.origin, last.end)})
        return times

    def _predict(
        self, quantity: str, data: Any, event_data: Any, landmark: Any, times: Any, alpha: float | None
    ) -> pd.DataFrame:
        predictor, times = self._predictor(alpha), self._event_times("times", times)
        new = self._new_data(data, event_data)
        if new is None:
            subjects = Subjects.fitted(self._problem, self._reading)
        else:
            subjects = self._new_subjects(new, new.cohort())
        landmarks = subjects.landmarks(landmark, self._estimates.blueprint.specs.options.origin)
        return predictor.event_table(quantity, subjects, landmarks, times)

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
        return self._predict("risk", data, event_data, landmark, times, alpha)

    def predict_survival(
        self, data: Any = None, event_data: Any = None, *, landmark: Any, times: Any, alpha: float | None = 0.05
    ) -> pd.DataFrame:
        """The probability of no terminal event by each time; in a multi-state model, of no absorbing state.

        It takes the arguments of `predict_risk`. The columns are ``id``, ``time``, ``survival``, ``lower``, ``upper``.
        """
        return self._predict("survival", data, event_data, landmark, times, alpha)

    def predict_hazard(
        self, data: Any = None, event_data: Any = None, *, landmark: Any, times: Any, alpha: float | None = 0.05
    ) -> pd.DataFrame:
        """Each event's rate among those with this history who are then at risk of it.

        It takes the arguments of `predict_risk`, and gives the column ``hazard`` in place of ``risk``.
        """
        return self._predict("hazard", data, event_data, landmark, times, alpha)

    def predict_states(
        self, data: Any = None, event_data: Any = None, *, landmark: Any, times: Any, alpha: float | None = 0.05
    ) -> pd.DataFrame:
        """The probability of being in each state. Competing events lead from "event-free" to states of their names.

        It takes the arguments of `predict_risk`. The columns are ``id``, ``state``, ``time``, ``probability``,
        ``lower`` and ``upper``.
        """
        return self._predict("state", data, event_data, landmark, times, alpha)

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
        require_choice("level", level, ["subject", "population"])
        blueprint, predictor, times = self._estimates.blueprint, self._predictor(alpha), read_times("times", times)
        specs, origin = blueprint.specs, blueprint.specs.options.origin
        if not specs.markers:
            raise JointVAError("This model has no markers to predict.")
        if level == "population" and landmark is not None:
            raise FormulaError("A population curve uses no history, so it takes no landmark=.")
        check_range(times, {", ".join(marker.name for marker in specs.markers): range_of_markers(blueprint)})
        new, given = self._new_data(data, event_data), "covariates" if level == "population" else "everything"
        if new is None:
            subjects = Subjects.fitted(self._problem, self._reading)
        elif level == "population":
            subjects = Subjects.new(new, new.cohort(measurements=False, events=False))
        elif landmark is None and new.has_outcomes:
            subjects = self._new_subjects(new, new.with_outcomes())
        else:
            subjects, given = self._new_subjects(new, new.cohort()), "measurements"
        return predictor.marker_table(
            subjects, given if landmark is None else subjects.landmarks(landmark, origin), times
        )

    def _trial(self, data: Any, event_data: Any, landmark: Any, horizon: Any, weights: Any) -> Trial:
        blueprint, new = self._estimates.blueprint, self._new_data(data, event_data)
        horizons = checked_horizons(blueprint, landmark, horizon)
        if new is not None:
            subjects = self._new_subjects(new, new.with_outcomes(), weights)
        elif weights is None:
            subjects = Subjects.fitted(self._problem, self._reading)
        else:
            raise FormulaError("weights= is for new data. The fitted subjects keep the weights of the model.")
        trial = Trial(blueprint, subjects, landmark, horizons)
        self._event_times("horizon", horizons)
        trial.predict(self._predictor(None))
        return trial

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
        return accuracy_table(self._trial(data, event_data, landmark, horizon, weights))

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
        return calibration_table(self._trial(data, event_data, landmark, horizon, weights), groups)

    def _hazard_quantiles(self, data: Any, times: Any, quantiles: Any) -> pd.DataFrame:
        """For the covariates in ``data``. The columns are id, event, time, quantile and hazard."""
        specs, times = self._estimates.blueprint.specs, self._event_times("times", times)
        cohort = open_new_data(specs, data, None).cohort(measurements=False)
        setting = Setting.of(specs, self._layout, self._maximum.theta)
        return hazard_quantiles(specs, setting, cohort, times, read_times("quantiles", quantiles))
