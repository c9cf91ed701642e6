"""Whether one fit's baseline hazard is a special case of another's.

A user need not know that two baselines differ. Terms in time alone replace the automatic spline, and strata move its
knots.
"""

import numpy as np

from ..design.events import EventSpec
from ..formula.columns import Columns

_N_TIMES = 200  # at which two baselines are compared
_IN_SPAN = 1e-6  # the relative residual below which a column is a combination of others


def _functions_of_time(event: EventSpec) -> Columns:
    """The baseline's columns, without any strata."""
    fixed = event.fixed
    products = [
        tuple(factor for factor in factors if factor.expression.variables == {fixed.time})
        for factors, names in zip(fixed.products, fixed.names_by_product, strict=True)
        if set(names) <= set(event.baseline.terms)
    ]
    return Columns(tuple(products), fixed.time)


def _is_automatic(event: EventSpec) -> bool:
    """Whether the baseline is a spline whose knots the package chose."""
    written = {str(node) for term in event.reader.formula.terms for node in term}
    is_spline = event.reader.options.baseline in (None, "spline", "penalised")
    return is_spline and any(factor.name not in written for factor in _functions_of_time(event).factors)


def _lies_within(inner: EventSpec, outer: EventSpec) -> bool:
    """Whether every log baseline hazard of ``inner`` is one of ``outer`` too, strata apart."""
    start, stop = inner.clock_range
    times = np.linspace(start, stop, _N_TIMES + 1)[1:]
    no_rows = np.zeros(_N_TIMES, dtype=np.intp)
    wanted = _functions_of_time(inner).at_times({}, no_rows, times).T
    offered = _functions_of_time(outer).at_times({}, no_rows, times).T
    offered = offered / np.maximum(np.linalg.norm(offered, axis=0), 1e-300)
    residuals = wanted - offered @ np.linalg.lstsq(offered, wanted, rcond=None)[0]
    return bool((np.linalg.norm(residuals, axis=0) <= _IN_SPAN * np.linalg.norm(wanted, axis=0)).all())


def _other_terms(event: EventSpec) -> set[frozenset[str]]:
    """The hazard's columns besides the baseline's. The order of an interaction's factors does not count."""
    names = [*event.fixed.names, *(association.name for association in event.associations)]
    return {frozenset(name.split(":")) for name in names if name not in event.baseline.terms}


def _reads_its_clock(event: EventSpec) -> bool:
    """Whether anything in the event's own formula depends on the time."""
    return event.fixed.time in event.fixed.variables | event.offsets.variables | event.multipliers.variables


def _clocks_differ(smaller: EventSpec, larger: EventSpec, leaves_first_state: bool) -> bool:
    """Whether only one of two hazards is on gap time. In the first state that clock may still count from the origin."""
    options = [event.reader.options for event in (smaller, larger)]
    if leaves_first_state and not any(of_event.previous for of_event in options):
        return False
    return options[0].gap_time != options[1].gap_time


def baseline_conflict(smaller: EventSpec, larger: EventSpec, leaves_first_state: bool = False) -> str | None:
    """Why two hazards are not nested, if their clocks or an automatic baseline are the cause."""
    if _clocks_differ(smaller, larger, leaves_first_state) and _reads_its_clock(smaller):
        return (
            f"The hazard of {larger.name!r} is on gap time in one fit and on calendar time in the other, so the fits "
            "are not nested. Compare them by AIC."
        )
    if not (_is_automatic(smaller) or _is_automatic(larger)):
        return None
    if _lies_within(smaller, larger):
        have_one_baseline = _lies_within(larger, smaller)
        if have_one_baseline or _other_terms(smaller) <= _other_terms(larger):
            return None
    time = larger.fixed.time
    return (
        f"The fits have different baseline hazards for {larger.name!r}, and are not nested: one has "
        f"{smaller.baseline.description}, and the other {larger.baseline.description}. A term in {time!r} alone, "
        f"which x * {time} includes, replaces the automatic spline, and strata move its knots. Write the same baseline "
        f"into both formulas, such as ns({time}, 3). For an effect that varies with time, add x:{time}."
    )
