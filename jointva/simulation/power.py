"""Estimates power by drawing many studies, and fitting and testing each."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special

from ..aliases import DaskClient
from ..data.definitions import PartDefinition
from ..errors import ConvergenceWarning, JointVAError, JointVAWarning, collecting_warnings, warn
from ..estimation.prepared import PreparedModel
from ..kernels.threads import map_in_order
from ..parameters.model_parameters import ModelParameters
from ..report.notes import fit_warnings
from ..report.progress import Progress
from .analysis import Analysis
from .hypotheses import PlannedTest, Verdict
from .study import SimulatedStudy

_MAX_REHEARSALS = 10  # studies that are drawn to find one whose tables the model accepts
_STUDIES_A_THREAD = 8  # between two steps of the progress bar
_MOST_KINDS_QUOTED = 3  # of the warnings of one category
_INTERVAL_LEVEL = 0.95

_Warning = tuple[str, type[JointVAWarning]]
_StudyNumber = tuple[int | None, int]  # its size, or None for that of the given subjects; and its number among those


class StudyPlan(Protocol):
    """What draws the studies: a `FormulaPlan` or a `FittedPlan`."""

    @property
    def parameters(self) -> ModelParameters: ...

    @property
    def parts(self) -> dict[str, PartDefinition]: ...

    @property
    def default_size(self) -> int | None: ...

    def draw(self, n: int | None, rng: np.random.Generator) -> SimulatedStudy: ...


class StudyResult(NamedTuple):
    """What one simulated study gave."""

    n_subjects: int
    n_events: dict[str, int]
    verdicts: list[Verdict]  # one for each test; none if the analysis failed
    failure: str | None
    drawing_warnings: list[_Warning]
    analysis_warnings: list[_Warning]

    @property
    def warnings(self) -> list[_Warning]:
        return self.drawing_warnings + self.analysis_warnings


def study_generator(entropy: Sequence[int], study: _StudyNumber) -> np.random.Generator:
    """Returns the random numbers of one study. They do not depend on which others are drawn, or where."""
    size, number = study
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(size or 0, number)))


def rehearse(
    plan: StudyPlan, analysis: Analysis, size: int | None, entropy: Sequence[int], association_is_default: bool
) -> tuple[PreparedModel, list[_Warning]]:
    """Prepares the analysis of one study, so that a wrong formula is an error at once. Returns its warnings too."""
    errors = []
    for number in range(_MAX_REHEARSALS):
        with collecting_warnings() as warnings:
            study = plan.draw(size, study_generator(entropy, (size, number)))
            try:
                return analysis.prepare(study, association_is_default), warnings
            except JointVAError as error:  # which may be bad luck, such as a study without events
                errors.append(error)
    raise type(errors[0])(f"The simulated studies cannot be analysed. {errors[0]}") from None


@dataclass(frozen=True, eq=False)
class PowerStudy:
    """All that is needed to draw, fit and test any one of the studies."""

    plan: StudyPlan
    analysis: Analysis
    tests: list[PlannedTest]
    entropy: Sequence[int]

    def run(self, number: _StudyNumber) -> StudyResult:
        """Returns one study's result. An error in its analysis is a failure; an error in drawing it is raised."""
        with collecting_warnings() as drawing_warnings:
            study = self.plan.draw(number[0], study_generator(self.entropy, number))
        verdicts = []
        with collecting_warnings() as warnings:
            try:
                fit = self.analysis.fit(self.analysis.prepare(study))
                failure = fit.maximum.failure
                if failure is None:
                    warnings += fit_warnings(fit)
                    verdicts = [test.apply(fit) for test in self.tests]
            except JointVAError as error:
                failure = str(error)
        return StudyResult(len(study.random_effects), study.n_events, verdicts, failure, drawing_warnings, warnings)

    def run_each(self, numbers: list[_StudyNumber], n_threads: int, client: DaskClient | None) -> Iterator[StudyResult]:
        """Yields the results in order. Threads share the studies, or else a Dask client's workers do."""
        if client is not None:
            from ..cluster.tasks import map_on_workers  # Dask is optional

            yield from map_on_workers(client, PowerStudy.run, (self,), numbers)
            return
        batch_size = 1 if n_threads == 1 else _STUDIES_A_THREAD * n_threads
        for first in range(0, len(numbers), batch_size):
            yield from self._run_batch(numbers[first : first + batch_size], n_threads)

    def _run_batch(self, numbers: list[_StudyNumber], n_threads: int) -> list[StudyResult]:
        return map_in_order(lambda position: self.run(numbers[position]), len(numbers), n_threads)


def wilson_interval(successes: int, total: int) -> tuple[float, float]:
    """Returns Wilson's score interval for a proportion, which holds up at 0 and 1."""
    z = special.ndtri(0.5 + _INTERVAL_LEVEL / 2)
    centre = (successes + z**2 / 2) / (total + z**2)
    half_width = z * np.sqrt(successes * (total - successes) / total + z**2 / 4) / (total + z**2)
    lower = 0.0 if successes == 0 else centre - half_width
    upper = 1.0 if successes == total else centre + half_width
    return float(lower), float(upper)


def _rows_of_size(study: PowerStudy, results: list[StudyResult], alpha: float) -> Iterator[dict[str, object]]:
    """Yields a row for each test, from the studies of one size. A failed analysis rejects nothing."""
    events = pd.DataFrame([result.n_events for result in results], dtype=float).mean()
    by_event = events.add_prefix("n_events_").to_dict() if len(events) > 1 else {}
    analysed = [result for result in results if result.failure is None]
    for position, test in enumerate(study.tests):
        verdicts = pd.DataFrame([result.verdicts[position] for result in analysed], None, Verdict._fields, float)
        n_rejections = int((verdicts["pvalue"] < alpha).sum())
        lower, upper = wilson_interval(n_rejections, len(results))
        power = n_rejections / len(results)
        yield {
            "n": results[0].n_subjects,
            "test": test.name,
            "power": power,
            "power_se": np.sqrt(power * (1 - power) / len(results)),
            "lower": lower,
            "upper": upper,
            "n_sim": len(results),
            "n_failed": len(results) - len(analysed),
            "n_warned": sum(bool(result.analysis_warnings) for result in analysed),
            "true_value": test.true_value(study.plan.parameters),
            "mean_estimate": verdicts["estimate"].mean(),
            "mean_se": verdicts["se"].mean(),
            "empirical_se": verdicts["estimate"].std(),
            "n_events": events.sum(),
            **by_event,
        }


def _kind_of(message: str) -> str:
    """Returns a message without its numbers, which differ from study to study."""
    return re.sub(r"[-+]?\d[\d.,e+-]*(, \d+)*", "", message)


def _commonest(messages_by_study: Sequence[Sequence[str]]) -> list[tuple[str, int]]:
    """Returns the first message of each kind, with the number of studies that gave it. The commonest comes first."""
    first_of_kind: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for messages in messages_by_study:
        by_kind = {_kind_of(message): message for message in messages}
        first_of_kind = by_kind | first_of_kind
        counts.update(by_kind.keys())
    return [(first_of_kind[kind], count) for kind, count in counts.most_common()]


def _report_failures(results: list[StudyResult]) -> None:
    """Warns if the analysis of some studies failed, and raises if that of all did."""
    failures = [[result.failure] for result in results if result.failure is not None]
    if not failures:
        return
    reason, _ = _commonest(failures)[0]
    message = (
        f"The analysis failed in {len(failures):,} of the {len(results):,} simulated studies. The commonest reason: "
        f"{reason.rstrip('.')}."
    )
    if len(failures) == len(results):
        raise JointVAError(message)
    warn(
        f"{message} These studies count as not significant, which lowers the power, and the mean estimate is of the "
        "others. The column n_failed has their number. A simpler analysis= may fail less often.",
        ConvergenceWarning,
    )


def _summarise_warnings(results: list[StudyResult], of_rehearsal: list[_Warning]) -> None:
    """Gives one warning for each category that the studies had, and those that only the rehearsal looked for."""
    of_studies = [warning for result in results for warning in result.warnings]
    kinds = {_kind_of(message) for message, _ in of_studies}
    for message, category in of_rehearsal:
        if _kind_of(message) not in kinds:
            warn(message, category)

    for category in dict.fromkeys(category for _, category in of_studies):
        commonest = _commonest([[text for text, kind in result.warnings if kind is category] for result in results])
        lines = [
            f"In {count:,} of the {len(results):,} simulated studies: {message}"
            for message, count in commonest[:_MOST_KINDS_QUOTED]
        ]
        if len(commonest) > _MOST_KINDS_QUOTED:
            lines.append(f"Rarer warnings of this category are of {len(commonest) - _MOST_KINDS_QUOTED:,} more kinds.")
        warn("\n".join(lines), category)


def power_table(
    study: PowerStudy,
    sizes: list[int | None],
    n_sim: int,
    alpha: float,
    of_rehearsal: list[_Warning],
    n_threads: int,
    client: DaskClient | None,
    progress: Progress,
) -> pd.DataFrame:
    """Runs ``n_sim`` studies of each size, and returns the table of `jointva.power`."""
    numbers = [(size, number) for size in sizes for number in range(n_sim)]
    results = []
    for result in study.run_each(numbers, n_threads, client):
        results.append(result)
        progress.advance(f"{result.n_subjects:,} subjects")
    _report_failures(results)
    _summarise_warnings(results, of_rehearsal)

    by_size = [results[first : first + n_sim] for first in range(0, len(results), n_sim)]
    return pd.DataFrame([row for of_size in by_size for row in _rows_of_size(study, of_size, alpha)])
