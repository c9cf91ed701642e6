"""Compares the accuracy of several sets of risks, paired on the same subjects and outcomes."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, count_of, name_some, require_choice, warn
from . import measures
from .influence import Estimate, Sampling
from .outside_risks import OutsideRisks
from .scores import Row, Scorer
from .unit_validation import with_ids_of_units
from .validation_set import ScoredRisks, ValidationSet


def _in_order_of(reference: ScoredRisks, scored: ScoredRisks, both: str) -> ScoredRisks:
    """Returns ``scored`` with its subjects in the order of the reference's. ``both`` names the two in a message."""
    position = scored.ids.get_indexer(reference.ids)
    unshared = reference.ids[position < 0].append(scored.ids[reference.ids.get_indexer(scored.ids) < 0])
    if len(unshared):
        raise DataError(
            f"{both} do not have the same subjects at risk of {reference.name!r} at the landmark: they have "
            f"{len(reference.ids):,} and {len(scored.ids):,}, and only one has the ids {name_some(unshared)}. Check "
            "that they share the time scale, and use tables with just the subjects whom both can predict for."
        )
    return scored._replace(
        ids=reference.ids,
        risk=scored.risk[position],
        risk_curve=None if scored.risk_curve is None else scored.risk_curve[position],
        outcomes=scored.outcomes.of_subjects(position),
        sampling=scored.sampling.of_subjects(position),
        fold=scored.fold[position],
    )


def _outcomes_by_horizon(scored: ScoredRisks) -> np.ndarray:
    """Returns all that the scores use of the follow-up, with a row for each subject."""
    outcomes = scored.outcomes
    event_time = outcomes.event_time[:, scored.event]
    return np.column_stack(
        [
            event_time <= scored.horizon,
            np.minimum(event_time, scored.horizon),
            np.minimum(outcomes.exit, scored.horizon),
            outcomes.absorbed & (outcomes.exit < scored.horizon),
        ]
    )


def _require_same_outcomes(reference: ScoredRisks, scored: ScoredRisks, both: str) -> None:
    """Refuses two fits whose subjects, in the same order, differ in outcome, weight or fold."""
    differs = ~np.isclose(_outcomes_by_horizon(reference), _outcomes_by_horizon(scored), rtol=1e-7, atol=0).all(axis=1)
    if differs.any():
        raise DataError(
            f"{both} do not have the same outcomes: the follow-up for {reference.name!r} in {reference.window} differs "
            f"for {count_of(int(differs.sum()), 'subject')} (ids {name_some(reference.ids[differs])}). If one takes a "
            "competing event for censoring, keep the fit that has that event and name the event to compare in event=. "
            "Pass the other's risks from predict_risk, as a Series by id."
        )
    if not np.allclose(reference.outcomes.weight, scored.outcomes.weight, rtol=1e-7, atol=0):
        raise DataError(
            f"{both} do not weight the subjects alike. To score fits with one set of weights, pass data= and weights=."
        )
    if not np.array_equal(reference.fold, scored.fold):
        raise DataError(
            f"{both} do not have the same subjects, and so not the same folds. Give both the same subjects."
        )


def _counterpart(reference: ScoredRisks, candidates: list[ScoredRisks], both: str) -> ScoredRisks:
    """Returns another fit's risks for the reference's event and horizon.

    It is the event of the same name. Failing that, it is the one with the same cases.
    """

    def cases(scored: ScoredRisks) -> set[Hashable]:
        return set(scored.ids[scored.outcomes.event_time[:, scored.event] <= scored.horizon])

    candidates = [scored for scored in candidates if scored.horizon == reference.horizon]
    matches = [scored for scored in candidates if scored.name == reference.name]
    matches = matches or [scored for scored in candidates if cases(scored) == cases(reference)]
    if len(matches) != 1:
        raise DataError(
            f"{both} do not have the same outcomes: {reference.name!r} of the first matches none of the second's "
            f"events, {name_some([scored.name for scored in candidates])}. Choose an event that both have with event=."
        )
    counterpart = _in_order_of(reference, matches[0], both)
    _require_same_outcomes(reference, counterpart, both)
    return counterpart


def _common_sampling(by_name: Mapping[Any, ScoredRisks]) -> Sampling:
    """Returns the clusters of any fit that has them, or else sampling weights if any fit has those."""
    samplings = {name: scored.sampling for name, scored in by_name.items()}
    codes = {
        name: pd.factorize(sampling.cluster)[0] for name, sampling in samplings.items() if sampling.cluster is not None
    }
    clustered = [name for name, numbers in codes.items() if numbers.max() + 1 < len(numbers)]
    for name in clustered[1:]:
        if not np.array_equal(codes[name], codes[clustered[0]]):
            raise DataError(f"{clustered[0]!r} and {name!r} have different clusters. Say which to use with clusters=.")
    return samplings[[*clustered, *codes, *samplings][0]]


def _warn_if_survival(name: Any, scored: ScoredRisks, scorer: Scorer, estimates: dict[str, Estimate]) -> None:
    """Warns of risks that rank no better than chance, and whose complements predict clearly better than they do."""
    auc = estimates["auc"]
    gain = estimates["brier"].minus(measures.brier_score(1 - scored.risk, scorer.known))
    ranks_well = auc.value - 0.5 > 2 * scorer.spread(auc).se
    if not ranks_well and gain.value > 3 * scored.sampling.spread(gain.influence).se:
        warn(
            f"The risks of {name!r} look like probabilities of survival: for {scored.name!r} in {scored.window} their "
            f"AUC is {auc.value:.2f}, and one minus them has a lower Brier score. If they are, pass one minus them.",
            DataWarning,
        )


def _difference_columns(scorer: Scorer, measure: str, difference: Estimate, alpha: float | None) -> Row:
    """Returns a paired difference, with its standard error, its limits and its p-value."""
    label = f"{measure}_difference"
    if alpha is None:
        return {label: difference.value}
    spread = scorer.spread(difference)
    margin = spread.margin(alpha)
    return {
        label: difference.value,
        f"{label}_se": spread.se,
        f"{label}_lower": difference.value - margin,
        f"{label}_upper": difference.value + margin,
        f"{label}_pvalue": spread.pvalue(difference.value),
    }


def paired_rows(scorer: Scorer, estimates: list[dict[str, Estimate]], alpha: float | None) -> list[Row]:
    """Returns a row for each set of scores. All but the first also have their differences from the first."""
    rows = [scorer.row(scores, alpha) for scores in estimates]
    for row, scores in zip(rows[1:], estimates[1:], strict=True):
        for measure, estimate in scores.items():
            row |= _difference_columns(scorer, measure, estimate.minus(estimates[0][measure]), alpha)
    return rows


def comparison_table(entries: Mapping[Any, Any], event: str | None, alpha: float | None) -> pd.DataFrame:
    """Returns the table of `compare_accuracy`.

    An entry is a `ValidationSet` or the user's own risks. The first `ValidationSet` supplies the subjects, the outcomes
    and the events' names.
    """
    sets = {name: entry for name, entry in entries.items() if isinstance(entry, ValidationSet)}
    first, *others = sets
    specs = sets[first].design_info.specs
    if event is not None:
        require_choice("event", event, [spec.name for spec in specs.events if not spec.reader.options.recurrent])
    references = [scored for scored in sets[first].scored_risks() if event in (None, scored.name)]
    if not references:
        raise DataError(f"Nobody is at risk of {event!r} at the landmark.")
    candidates = {name: list(sets[name].scored_risks()) for name in others}

    ids = sets[first].subjects.tables.subject_index.ids
    outside = {
        name: OutsideRisks(name, with_ids_of_units(specs, entry, ids.name), ids)
        for name, entry in entries.items()
        if name not in sets
    }
    for risks in outside.values():
        risks.require_labels(list(dict.fromkeys(scored.name for scored in references)), sets[first].horizons.tolist())

    rows = []
    for reference in references:
        by_name = {first: reference}
        by_name |= {name: _counterpart(reference, candidates[name], f"{first!r} and {name!r}") for name in others}
        reference = reference._replace(sampling=_common_sampling(by_name))
        by_name |= {name: risks.in_place_of(reference) for name, risks in outside.items()}

        scorer = Scorer(reference)
        estimates = {name: scorer.estimates(by_name[name].risk, by_name[name].risk_curve) for name in entries}
        scorer.warn_of_few_outcomes(estimates[first]["auc"], alpha)
        for name in outside:
            _warn_if_survival(name, by_name[name], scorer, estimates[name])
        rows += paired_rows(scorer, list(estimates.values()), alpha)
    return pd.DataFrame(rows, index=pd.Index(list(entries) * len(references), name="model", tupleize_cols=False))
