"""Sums up the simulated studies of a power calculation: their rejections, their failures and their warnings."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from ..errors import ConvergenceWarning, JointVAError, warn
from .hypotheses import Verdict
from .power import HeldWarning, PowerStudy, StudyResult

_MOST_KINDS_QUOTED = 3  # of the warnings of one category
_INTERVAL_LEVEL = 0.95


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
        raise JointVAError(f"{message} The largest had {max(result.n_subjects for result in results):,} subjects (n=).")
    warn(
        f"{message} These studies count as not significant, which lowers the power, and the mean estimate is of the "
        "others. The column n_failed has their number. A simpler analysis= may fail less often.",
        ConvergenceWarning,
    )


def _summarise_warnings(results: list[StudyResult], of_rehearsal: list[HeldWarning]) -> None:
    """Gives one warning for each category that the analyses had, and one for each kind that concerns the plan."""
    of_analyses = [warning for result in results for warning in result.analysis_warnings]
    of_drawing = dict.fromkeys(warning for result in results for warning in result.drawing_warnings)
    kinds = {_kind_of(message) for message, _ in set(of_analyses)}
    for message, category in (*of_rehearsal, *of_drawing):
        if _kind_of(message) not in kinds:
            kinds.add(_kind_of(message))
            warn(message, category)

    for category in dict.fromkeys(category for _, category in of_analyses):
        commonest = _commonest(
            [[message for message, other in result.analysis_warnings if other is category] for result in results]
        )
        lines = [
            f"In {count:,} of the {len(results):,} simulated studies: {message}"
            for message, count in commonest[:_MOST_KINDS_QUOTED]
        ]
        if len(commonest) > _MOST_KINDS_QUOTED:
            lines.append(f"Rarer warnings of this category are of {len(commonest) - _MOST_KINDS_QUOTED:,} more kinds.")
        warn("\n".join(lines), category)


def power_table(
    study: PowerStudy, results: list[StudyResult], n_sim: int, alpha: float, of_rehearsal: list[HeldWarning]
) -> pd.DataFrame:
    """Returns the table of `jointva.power`, and gives its warnings. The results are ``n_sim`` of each size in turn."""
    _report_failures(results)
    _summarise_warnings(results, of_rehearsal)

    by_size = [results[first : first + n_sim] for first in range(0, len(results), n_sim)]
    return pd.DataFrame([row for of_size in by_size for row in _rows_of_size(study, of_size, alpha)])
