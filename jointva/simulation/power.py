"""Draws the many studies of a power calculation, and fits and tests each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np

from ..aliases import DaskClient
from ..data.definitions import PartDefinition
from ..errors import JointVAError, JointVAWarning, collecting_warnings, count_of
from ..estimation.prepared import PreparedModel
from ..kernels.threads import serial_blas
from ..parameters.model_parameters import ModelParameters
from ..report.notes import fit_warnings
from .analysis import Analysis
from .batches import draw_studies
from .cumulative import COARSE
from .hypotheses import PlannedTest, Verdict
from .study import Recruitment, SimulatedStudy

_MAX_REHEARSALS = 10  # studies that are drawn to find one whose tables the model accepts
_MOST_STUDIES_IN_A_BATCH = 20
_MOST_SUBJECTS_IN_A_BATCH = 10_000

HeldWarning = tuple[str, type[JointVAWarning]]  # its message and its category


class StudyPlan(Protocol):
    """What the studies are drawn from: a `FormulaPlan` or a `FittedPlan`."""

    @property
    def parameters(self) -> ModelParameters: ...

    @property
    def parts(self) -> dict[str, PartDefinition]: ...

    @property
    def default_size(self) -> int | None: ...

    def recruit(self, n: int | None, rng: np.random.Generator) -> Recruitment: ...


class Batch(NamedTuple):
    """Studies of one size that are drawn together."""

    size: int | None  # None for the given subjects themselves
    first: int  # the number of its first study among those of that size
    n_studies: int

    def draw(self, plan: StudyPlan, entropy: Sequence[int]) -> list[SimulatedStudy]:
        """Draws the studies. Their random numbers do not depend on which other batches are drawn, or where."""
        rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(self.size or 0, self.first)))
        recruitments = [plan.recruit(self.size, rng) for _ in range(self.n_studies)]
        return draw_studies(recruitments, plan.parameters, plan.parts, rng, COARSE)


def split_into_batches(size: int | None, n_subjects: int, n_sim: int) -> list[Batch]:
    """Divides the ``n_sim`` studies of one size, which have ``n_subjects`` each."""
    most = int(np.clip(_MOST_SUBJECTS_IN_A_BATCH // n_subjects, 1, _MOST_STUDIES_IN_A_BATCH))
    return [Batch(size, first, min(most, n_sim - first)) for first in range(0, n_sim, most)]


class Rehearsal(NamedTuple):
    """One study that was drawn and read, but not fitted."""

    prepared: PreparedModel
    n_subjects: int
    warnings: list[HeldWarning]


def rehearse(
    plan: StudyPlan, analysis: Analysis, size: int | None, entropy: Sequence[int], association_is_default: bool
) -> Rehearsal:
    """Prepares the analysis of one study, so that a wrong formula is an error at once."""
    errors = []
    for number in range(_MAX_REHEARSALS):
        with collecting_warnings() as warnings:
            (study,) = Batch(size, number, 1).draw(plan, entropy)
            try:
                return Rehearsal(analysis.prepare(study, association_is_default), len(study.random_effects), warnings)
            except JointVAError as error:  # which may be bad luck, such as a study without events
                errors.append(error)
    subjects = count_of(len(study.random_effects), "subject")
    raise type(errors[0])(f"The simulated studies, of {subjects} each, cannot be analysed. {errors[0]}") from None


class StudyResult(NamedTuple):
    """What one simulated study gave."""

    n_subjects: int
    n_events: dict[str, int]
    verdicts: list[Verdict]  # one for each test; none if the analysis failed
    failure: str | None
    drawing_warnings: list[HeldWarning]  # those of its whole batch
    analysis_warnings: list[HeldWarning]


@dataclass(frozen=True, eq=False)
class PowerStudy:
    """All that is needed to draw, fit and test any of the studies."""

    plan: StudyPlan
    analysis: Analysis
    tests: list[PlannedTest]
    entropy: Sequence[int]

    def run(self, batches: Sequence[Batch], client: DaskClient | None) -> Iterator[StudyResult]:
        """Yields the results in order. With a Dask client, its workers share the batches."""
        if client is None:
            return chain.from_iterable(map(self._run_batch, batches))
        from ..cluster.tasks import map_on_workers  # Dask is optional

        return chain.from_iterable(map_on_workers(client, PowerStudy._results_of_batch, (self,), batches))

    def _results_of_batch(self, batch: Batch) -> list[StudyResult]:
        return list(self._run_batch(batch))

    def _run_batch(self, batch: Batch) -> Iterator[StudyResult]:
        """Yields each study's result. An error in drawing is raised, as it is a fault of the plan."""
        with collecting_warnings() as warnings:
            studies = batch.draw(self.plan, self.entropy)
        for study in studies:
            yield self._analyse(study, warnings)

    def _analyse(self, study: SimulatedStudy, drawing_warnings: list[HeldWarning]) -> StudyResult:
        """Fits and tests one study. It has failed if it is refused, or if its fit does not converge."""
        verdicts = []
        with serial_blas(), collecting_warnings() as warnings:
            try:
                fit = self.analysis.fit(self.analysis.prepare(study))
                failure = fit.maximum.failure
                if failure is None:
                    warnings += fit_warnings(fit)
                    verdicts = [test.apply(fit) for test in self.tests]
            except (JointVAError, np.linalg.LinAlgError) as error:
                failure = str(error)
        n_events = {name: int(counts.sum()) for name, counts in study.event_counts.items()}
        return StudyResult(len(study.random_effects), n_events, verdicts, failure, drawing_warnings, warnings)
