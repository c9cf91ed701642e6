"""The subjects on whom predictions are judged: who is at risk at a landmark, their outcomes, and their risks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..design.info import DesignInfo
from ..errors import DataError, JointVAWarning, collecting_warnings, warn
from .influence import Sampling
from .outcomes import Censoring, TerminalOutcomes, read_outcomes
from .predictor import Predictor
from .subjects import PredictionSubjects

N_INTEGRATION_STEPS = 50


def integration_times(landmark: float, horizon: float) -> np.ndarray:
    """Returns the midpoints of equal steps from the landmark to the horizon, for the integrated Brier score."""
    return landmark + (horizon - landmark) * (np.arange(N_INTEGRATION_STEPS) + 0.5) / N_INTEGRATION_STEPS


def warn_once_each(warnings: Iterable[tuple[str, type[JointVAWarning]]]) -> None:
    """Issues the warnings that were collected from several predictions for the same subjects, without repeats."""
    for message, category in dict.fromkeys(warnings):
        warn(message, category)


class ScoredRisks(NamedTuple):
    """The risks and outcomes of one event by one horizon, among the subjects who could have it."""

    name: str  # of the event
    event: int  # its position among the terminal events
    landmark: float
    horizon: float
    ids: pd.Index
    risk: np.ndarray
    risk_curve: np.ndarray | None  # (subjects, integration times), if the Brier score is to be integrated
    outcomes: TerminalOutcomes
    sampling: Sampling
    fold: np.ndarray  # numbers the fit that each risk came from

    @property
    def labels(self) -> dict[str, str | float]:
        """The leading columns of a table."""
        return {"event": self.name, "landmark": self.landmark, "horizon": self.horizon}

    @property
    def window(self) -> str:
        """The times from the landmark to the horizon, as a message writes them."""
        return f"({self.landmark:g}, {self.horizon:g}]"


@dataclass
class ValidationSet:
    """The subjects under observation at a landmark, with their outcomes, and their risks once these are predicted."""

    design_info: DesignInfo
    subjects: PredictionSubjects
    landmark: float
    horizons: np.ndarray
    clusters: np.ndarray | None = None  # each subject's, numbered from zero
    has_sampling_weights: bool = False  # otherwise weights count subjects, provided that they are whole numbers
    integrated: bool = False  # whether to predict the risks between the landmark and each horizon too

    def __post_init__(self) -> None:
        specs = self.design_info.specs
        by_shard = self.subjects.collect(partial(read_outcomes, specs))
        outcomes = TerminalOutcomes(*(np.concatenate(field) for field in zip(*by_shard, strict=True)))
        self._outcomes = outcomes
        self.at_risk = (outcomes.entry <= self.landmark) & (self.landmark < outcomes.exit) & (outcomes.weight > 0)
        if not self.at_risk.any():
            raise DataError(f"Nobody is under observation and event-free at the landmark, {self.landmark:g}.")

        n_subjects = len(outcomes.entry)
        self._risk = np.full((n_subjects, len(specs.events), len(self.horizons)), np.nan)
        self._risk_curves = np.full((*self._risk.shape, N_INTEGRATION_STEPS if self.integrated else 0), np.nan)
        self._state = np.full(n_subjects, -1)  # at the landmark; -1 for a subject without a prediction
        self._fold = np.zeros(n_subjects, dtype=int)

    def predict(self, predictor: Predictor, among: np.ndarray | bool = True, fold: int = 0) -> None:
        """Stores the risks of those at risk ``among`` the subjects. Each fit must have a ``fold`` number of its own."""
        is_wanted = self.at_risk & among
        wanted = np.flatnonzero(is_wanted)
        if not len(wanted):
            return
        self._fold[wanted] = fold
        landmarks = np.full(len(wanted), float(self.landmark))
        predict_risks = partial(predictor.predict_events, "risk", self.subjects.only(is_wanted), landmarks)

        with collecting_warnings() as warnings:
            predictions = predict_risks(self.horizons)
            predicted = wanted[predictions.subject]
            self._risk[predicted] = predictions.values
            self._state[predicted] = predictions.state
            if self.integrated:
                for position, horizon in enumerate(self.horizons):
                    curves = predict_risks(integration_times(self.landmark, horizon))
                    self._risk_curves[predicted, :, position] = curves.values
        warn_once_each(warnings)

    def _sampling(self) -> Sampling:
        weight = self._outcomes.weight
        are_counts = not self.has_sampling_weights and (weight == np.round(weight)).all()
        if self.clusters is None and not are_counts:
            return Sampling(weight, np.arange(len(weight)))
        return Sampling(weight, self.clusters)

    def scored_risks(self) -> Iterator[ScoredRisks]:
        """Yields the risks for each horizon and each terminal event that somebody could have."""
        specs = self.design_info.specs
        states = specs.states
        sampling = self._sampling()
        for terminal_position, event in enumerate(states.terminal):
            could_have_it = (self._state >= 0) & states.reachable[self._state, states.sources[event]]
            if not could_have_it.any():
                continue
            name = specs.events[event].name
            outcomes = self._outcomes.of_subjects(could_have_it)
            censoring = Censoring(outcomes)
            for horizon_position, horizon in enumerate(self.horizons.tolist()):
                if not censoring.is_followed(horizon):
                    raise DataError(
                        f"Nobody at risk of {name!r} at the landmark is followed to the horizon, "
                        f"{horizon:g}. The last follow-up among them is {outcomes.exit.max():g}."
                    )
                yield ScoredRisks(
                    name=name,
                    event=terminal_position,
                    landmark=float(self.landmark),
                    horizon=horizon,
                    ids=self.subjects.ids[could_have_it],
                    risk=self._risk[could_have_it, event, horizon_position],
                    risk_curve=self._risk_curves[could_have_it, event, horizon_position] if self.integrated else None,
                    outcomes=outcomes,
                    sampling=sampling.of_subjects(could_have_it),
                    fold=self._fold[could_have_it],
                )
