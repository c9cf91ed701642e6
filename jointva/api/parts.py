"""The markers and events of a model, as the user describes them."""

from collections.abc import Mapping
from typing import Any, TypeVar

from ..data.follow_up import EventOptions
from ..data.measurements import MarkerOptions
from ..data.reading import PartDefinition
from ..design.baseline import BASELINES
from ..errors import FormulaError, require_choice, require_number
from ..families import FAMILY_NAMES, links_of
from ..formula.parts import event_formula, marker_formula
from ..formula.scope import Scope


def _flag(option: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise FormulaError(f"{option}= must be True or False, not {value!r}.")
    return bool(value)


def _previous(given: Any, timescale: str) -> str | None:
    if given is None:
        return None
    if not isinstance(given, str):
        raise FormulaError(f"previous= takes the name of a column, not {type(given).__name__}.")
    if timescale != "gap":
        raise FormulaError(
            "previous= starts the clock of the first gap, so it needs recurrent=True and timescale='gap'. On calendar "
            "time no clock restarts: leave it out."
        )
    return given


def _transition(given: Any, recurrent: bool) -> tuple[str, str] | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list) or [type(state) for state in given] != [str, str] or given[0] == given[1]:
        raise FormulaError(f"transition= takes the names of two states, such as ('ill', 'dead'); not {given!r}.")
    if recurrent:
        raise FormulaError("A transition cannot be recurrent.")
    return given[0], given[1]


class Marker:
    """A repeated measurement, such as ``"log(bili) ~ ns(year, 3) + age + (year | id)"``.

    Parameters
    ----------
    formula : an lme4 formula.
    data : the marker's own table, in place of the model's.
    family : ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"negbinomial"``, ``"gamma"``, ``"beta"`` or ``"ordinal"``.
    detection_limit : for a Gaussian marker, a number or a column's name. A value at or below it is known only to lie
        there. It is in the units of the table's column, before any transformation in the formula.
    link : the link function, where the family has a choice of them; by default its usual one.
    """

    def __init__(
        self,
        formula: str,
        data: Any = None,
        *,
        family: str = "gaussian",
        detection_limit: float | str | None = None,
        link: str | None = None,
    ) -> None:
        require_choice("family", family, FAMILY_NAMES)
        if link is not None:
            require_choice(f"With family={family!r}, link", link, links_of(family))
        self.link = link
        if not isinstance(detection_limit, str | None):
            require_number("detection_limit", detection_limit)
            detection_limit = float(detection_limit)
        if detection_limit is not None and family != "gaussian":
            raise FormulaError(f"detection_limit= is supported for Gaussian markers, not for family={family!r}.")
        self.formula, self.data, self.family, self.detection_limit = formula, data, family, detection_limit
        self._parsed, self._scope = marker_formula(formula), Scope(formula)

    @property
    def _options(self) -> MarkerOptions:
        return MarkerOptions(self.family, self.detection_limit, self.link)

    def __repr__(self) -> str:
        return f"Marker({self.formula!r})"


class Event:
    """A time to an event, such as ``"Surv(years, dead) ~ age + value(bili)"``.

    Parameters
    ----------
    formula : a survival formula.
    data : the event's own table, in place of the model's.
    recurrent : whether a subject can have the event several times. Other events are terminal, and compete.
    baseline : ``"spline"``, ``"penalised"``, ``"constant"``, ``"weibull"`` or ``"gompertz"``, for a formula without
        terms in time alone. The default is a spline sized to the number of events.
    delayed_entry : whether to condition on survival from the origin to a first row that starts later. The random
        effects are then those of the population at the origin. If false, they are those of the subjects who enter.
        Either way the time at risk starts at entry.
    linked : whether a formula without associations is linked to the value of every marker.
    timescale : ``"calendar"``, or ``"gap"`` for a recurrent event whose formula's time restarts at each event.
    transition : in a multi-state model, the states that the event leads from and to, as ``("ill", "dead")``.
    previous : on gap time, the column that says when the subject's last event before entry was. It is on the model's
        time scale, may lie before the origin, and is read from the subject's first row. Without it, the first gap
        counts from entry.
    """

    def __init__(
        self,
        formula: str,
        data: Any = None,
        *,
        recurrent: bool = False,
        baseline: str | None = None,
        delayed_entry: bool = True,
        linked: bool = True,
        timescale: str = "calendar",
        transition: tuple[str, str] | None = None,
        previous: str | None = None,
    ) -> None:
        baseline = "penalised" if baseline == "penalized" else baseline
        require_choice("baseline", baseline, BASELINES)
        require_choice("timescale", timescale, ["calendar", "gap"])
        if timescale == "gap" and not recurrent:
            raise FormulaError("timescale='gap' is supported for recurrent events only.")
        self.timescale, self.transition = timescale, _transition(transition, recurrent)
        self.previous = _previous(previous, timescale)
        self.formula, self.data, self.baseline = formula, data, baseline
        self.recurrent, self.linked = _flag("recurrent", recurrent), _flag("linked", linked)
        self.delayed_entry = _flag("delayed_entry", delayed_entry)
        self._parsed, self._scope = event_formula(formula), Scope(formula)

    @property
    def _options(self) -> EventOptions:
        return EventOptions(
            recurrent=self.recurrent,
            baseline=self.baseline,
            delayed_entry=self.delayed_entry,
            linked=self.linked,
            gap_time=self.timescale == "gap",
            transition=self.transition,
            previous=self.previous,
        )

    def __repr__(self) -> str:
        return f"Event({self.formula!r})"


Part = TypeVar("Part", Marker, Event)


def _listed_parts(kind: type[Part], given: Any) -> list[tuple[str | None, Part]]:
    """One item, a list or a dict, as pairs of a name (where one was given) and a part."""
    argument = f"{kind.__name__.lower()}s"
    if isinstance(given, Mapping):
        pairs: list[tuple[str | None, Any]] = list(given.items())
        for name in given:
            if not isinstance(name, str) or not name:
                raise FormulaError(f"The names in {argument}= must be text, not {name!r}.")
    else:
        pairs = [
            (None, item) for item in (given if isinstance(given, list | tuple) else [] if given is None else [given])
        ]
    for _, item in pairs:
        if not isinstance(item, str | kind):
            raise FormulaError(f"{argument}= takes formulas or {kind.__name__} objects, not {type(item).__name__}.")
    return [(name, item if isinstance(item, kind) else kind(item)) for name, item in pairs]


def define_parts(kind: type[Part], given: Any, *default_tables: Any) -> list[PartDefinition]:
    """What ``markers=`` or ``events=`` holds. A part without a table gets the first of the defaults that is given."""
    definitions = []
    for name, part in _listed_parts(kind, given):
        table = next((table for table in (part.data, *default_tables) if table is not None), None)
        definitions.append(PartDefinition(name, part._parsed, part._options, table, part._scope))
    return definitions


def part_of(definition: PartDefinition) -> Marker | Event:
    """The `Marker` or `Event` that has this definition, with the variables that its formula saw then."""
    options = definition.options
    part: Marker | Event
    if definition.kind == "marker":
        part = Marker(
            definition.formula.text,
            definition.data,
            family=options.family,
            detection_limit=options.detection_limit,
            link=options.link,
        )
    else:
        part = Event(
            definition.formula.text,
            definition.data,
            recurrent=options.recurrent,
            baseline=options.baseline,
            delayed_entry=options.delayed_entry,
            linked=options.linked,
            timescale="gap" if options.gap_time else "calendar",
            transition=options.transition,
            previous=options.previous,
        )
    part._scope = definition.scope
    return part
