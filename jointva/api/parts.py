"""The parts of a model, its markers and events, as the user describes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar, cast, get_args

import numpy as np

from ..aliases import Association, Baseline, Family, Number, Table, Timescale, Transition
from ..data.definitions import PartDefinition, is_event
from ..data.detection_limits import Limit
from ..data.follow_up import EventOptions
from ..data.measurements import MarkerOptions
from ..design.baseline import BASELINES
from ..errors import FormulaError, require_choice, require_number
from ..families import FAMILY_NAMES, links_of
from ..formula.parts import event_formula, marker_formula
from ..formula.scope import Scope
from ..formula.sigma import group_with_sigma, sigma_formula


class Marker:
    """A repeated measurement with its mixed model, for ``markers=`` of `JointModel` or `simulate`.

    A formula alone will do for a Gaussian marker in the model's table. The arguments are kept as attributes.

    Parameters
    ----------
    formula : str
        An lme4 formula, such as ``"log(bili) ~ ns(year, 3) + age + (year | id)"``.
    data : table, optional
        A table for this marker, in place of the model's.
    family : {"gaussian", "binomial", "poisson", "negbinomial", "gamma", "beta", "ordinal"}, default "gaussian"
        The distribution of the response, given the random effects.
    detection_limit : float, str or True, optional
        For a Gaussian marker, a number or a column's name. A value at or below the limit is known only to lie there.
        The limit is in the units of the table's column, before any transformation in the formula. With True, the
        limits on both sides are written in the values, as in ``"<0.5"`` and ``"> 100"``.
    link : str, optional
        The link function. The default is the family's usual one: "identity" for a Gaussian marker; "log" for the
        Poisson, negative binomial and gamma families; and "logit" for the binomial, beta and ordinal families, which
        also take "probit". A hazard is linked to the marker on the scale of its linear predictor.
    upper_limit : float, str or True, optional
        As ``detection_limit``, for values at or above a limit. A marker can have both.
    sigma : str, optional
        For a Gaussian marker, a formula for the log of its residual standard deviation, such as
        ``"~ sex + (1 | id)"``. Its coefficients are named ``sigma_Intercept`` and so on, and replace ``sd(residual)``.
        ``(1 | id)`` gives each subject a standard deviation of their own, to which ``variability(m)`` links a hazard.

    Raises
    ------
    FormulaError
        If the formula cannot be read, the family is unknown or does not have that link, a marker that is not Gaussian
        has a limit or ``sigma``, one marker has both of those, or the lower limit is not below the upper.

    Examples
    --------
    >>> import jointva as jv
    >>> markers = {
    ...     "bili": jv.Marker("log(serBilir) ~ year + (year | id)", detection_limit=0.5),
    ...     "liver": jv.Marker("I(hepatomegaly == 'Yes') ~ year + (1 | id)", family="binomial"),
    ... }
    >>> jv.JointModel(markers, data=jv.datasets.load_pbc2(), time="year")
    <JointModel of bili, liver: 312 subjects>
    """

    def __init__(
        self,
        formula: str,
        data: Table | None = None,
        *,
        family: Family = "gaussian",
        detection_limit: Number | str | bool | None = None,
        link: str | None = None,
        upper_limit: Number | str | bool | None = None,
        sigma: str | None = None,
    ) -> None:
        require_choice("family", family, FAMILY_NAMES)
        if link is not None:
            require_choice(f"With family={family!r}, link", link, links_of(family))

        self.formula = formula
        self.data = data
        self.family = family
        self.detection_limit = _checked_limit("detection_limit", detection_limit, family)
        self.link = link
        self.upper_limit = _checked_limit("upper_limit", upper_limit, family)
        _check_order_of_limits(self.detection_limit, self.upper_limit)
        self.sigma = _checked_sigma(sigma, family, self.detection_limit, self.upper_limit)
        self._scope = Scope(self._options.with_sigma(formula))
        parsed = marker_formula(formula, self._scope)
        self._parsed = replace(parsed, group=group_with_sigma(parsed.group, self._options.sigma_formula))

    @property
    def _options(self) -> MarkerOptions:
        return MarkerOptions(self.family, self.detection_limit, self.link, self.upper_limit, self.sigma)

    def __repr__(self) -> str:
        return f"Marker({self.formula!r})"


class Event:
    """A time to an event with its hazard model, for ``events=`` of `JointModel` or `simulate`.

    A formula alone will do for a terminal event with the default options. The arguments are kept as attributes.

    Parameters
    ----------
    formula : str
        A survival formula, such as ``"Surv(years, dead) ~ age + value(bili)"``. The associations ``value(m)``,
        ``slope(m)`` and ``area(m)`` link the hazard to the marker ``m``, and ``(1 | id)`` adds a log-normal frailty.
        Others are ``change(m)``, ``ranef(m)`` and ``variability(m)``; ``lag=`` and ``window=``, as in
        ``area(m, window=2)``; and functions and products, as in ``ns(value(m), 3)``. ``frailty(other)`` is another
        event's frailty, with a coefficient. ``cluster(centre)`` clusters the model's standard errors by that column.
    data : table, optional
        A table for this event, in place of the model's.
    recurrent : bool, default False
        Whether a subject can have the event several times. Other events are terminal, and compete.
    baseline : {"spline", "penalised", "constant", "weibull", "gompertz"}, optional
        The baseline hazard, for a formula without terms in time alone. The default is a natural spline that is sized to
        the number of events.
    delayed_entry : bool, default True
        Whether to condition on survival from the origin to a first row that starts later. The random effects are then
        those of the population at the origin. If false, they are those of the subjects who enter. Either way, the time
        at risk starts at entry.
    linked : bool, default True
        Whether a formula without associations is linked to the value of every marker that has random effects.
    timescale : {"calendar", "gap"}, default "calendar"
        With "gap", the time in a recurrent event's formula restarts at each event, and that in a transition's on
        entering the state that it leaves. The rows and the markers stay in calendar time.
    transition : tuple of str, optional
        In a multi-state model, the states that the event leads from and to, as ``("ill", "dead")``. If the
        illness is ``Surv(entry, left, right, type='interval2')``, it may have begun unseen before death. Give both
        ways of dying the same ``Surv(entry, stop, dead)`` then, with a row for every subject.
    previous : str, optional
        On gap time, the column that says when the subject's last event before entry was. It is on the model's time
        scale, may lie before the origin, and is read from the subject's first row. Without it, the first gap counts
        from entry. For a transition it says when the state was entered, which must be given for those who were in it
        before their follow-up began.
    unit : str, optional
        The column that tells a subject's units apart, such as eyes or teeth. Each unit is at risk once, on its own
        rows, and all share the subject's frailty and markers. A unit's event ends only that unit's follow-up. Events
        with the same ``unit`` compete within each unit.

    Raises
    ------
    FormulaError
        If the formula cannot be read, an option is unknown, or two do not go together: gap time is for a recurrent
        event or a transition, ``previous`` is for gap time, a transition cannot be recurrent, and a unit's event is
        neither.

    Examples
    --------
    >>> import jointva as jv
    >>> death = jv.Event("Surv(years, status2) ~ age", baseline="weibull")
    >>> fit = jv.JointModel(events={"death": death}, data=jv.datasets.load_pbc2(), time="year", id="id").fit()
    >>> fit.params["death"].round(2).to_dict()
    {'Intercept': -5.05, 'age': 0.04, 'log(year)': 0.1}
    """

    def __init__(
        self,
        formula: str,
        data: Table | None = None,
        *,
        recurrent: bool = False,
        baseline: Baseline | None = None,
        delayed_entry: bool = True,
        linked: bool = True,
        timescale: Timescale = "calendar",
        transition: Transition | None = None,
        previous: str | None = None,
        unit: str | None = None,
    ) -> None:
        if baseline == "penalized":
            baseline = "penalised"
        require_choice("baseline", baseline, BASELINES)
        require_choice("timescale", timescale, get_args(Timescale))
        if timescale == "gap" and not recurrent and transition is None:
            raise FormulaError(
                "timescale='gap' is supported for transitions and recurrent events only. If a subject can have this "
                "event again, add recurrent=True. If its clock restarts on entering a state, add transition=. "
                "Otherwise leave timescale= out."
            )

        self.formula = formula
        self.data = data
        self.baseline = baseline
        self.timescale = timescale
        self.transition = _checked_transition(transition, recurrent)
        self.previous = _checked_previous(previous, timescale)
        self.recurrent = _checked_flag("recurrent", recurrent)
        self.unit = _checked_unit(unit, self.recurrent, self.transition)
        self.linked = _checked_flag("linked", linked)
        self.delayed_entry = _checked_flag("delayed_entry", delayed_entry)
        self._scope = Scope(formula)
        self._parsed = event_formula(formula, self._scope)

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
            unit=self.unit,
        )

    def __repr__(self) -> str:
        return f"Event({self.formula!r})"


Markers: TypeAlias = str | Marker | Sequence[str | Marker] | Mapping[str, str | Marker]
"""A formula or a `Marker`; or a list of them, or a dict of them by name."""

Events: TypeAlias = str | Event | Sequence[str | Event] | Mapping[str, str | Event]
"""A formula or an `Event`; or a list of them, or a dict of them by name."""

MarkerChanges: TypeAlias = Mapping[str, str | Marker | None]
"""By a simulated marker's name, what to fit in its place. None leaves it out."""

EventChanges: TypeAlias = Mapping[str, str | Event | None]
"""By a simulated event's name, what to fit in its place. None leaves it out."""

Part = TypeVar("Part", Marker, Event)


def _checked_limit(option: str, limit: Number | str | bool | None, family: Family) -> Limit | None:
    """Returns ``detection_limit=`` or ``upper_limit=`` as a float, a column's name or True. False is no limit."""
    if limit is None or limit is False or limit is np.False_:
        return None
    if family != "gaussian":
        raise FormulaError(
            f"{option}= is supported for Gaussian markers, not for family={family!r}. Model a measured amount as "
            "Gaussian, on a scale such as its log. Categories need no limit, as the outer ones are open-ended."
        )
    if isinstance(limit, bool | np.bool_):
        return True
    if isinstance(limit, str):
        return limit
    if np.ndim(limit):
        raise FormulaError(
            f"{option}= takes one number, or the name of a column with each row's limit. For limits on both sides, "
            "give detection_limit= and upper_limit=."
        )
    require_number(option, limit)
    return float(limit)


def _check_order_of_limits(lower: Limit | None, upper: Limit | None) -> None:
    """Refuses two numbers that leave no room between them for a value."""
    if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
        raise FormulaError(f"detection_limit={lower:g} must be below upper_limit={upper:g}.")


def _checked_sigma(sigma: object, family: Family, *limits: Limit | None) -> str | None:
    """Returns ``sigma=``, which only a Gaussian marker without limits can have."""
    if sigma is None:
        return None
    if not isinstance(sigma, str):
        raise FormulaError(f"sigma= takes a formula, such as '~ sex + (1 | id)'; not {type(sigma).__name__}.")
    if family != "gaussian":
        raise FormulaError(
            f"sigma= is for Gaussian markers, as family={family!r} has no residual standard deviation. Leave it out."
        )
    if not sigma_formula(sigma).is_constant and any(limit is not None for limit in limits):
        raise FormulaError(
            "sigma= cannot be combined with a detection limit on the same marker, since the probability of a censored "
            "value is computed under one residual standard deviation. Leave out sigma= for this marker."
        )
    return sigma


def _checked_flag(option: str, value: object) -> bool:
    """Returns an option as a bool. Text is refused, since even "False" would count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise FormulaError(f"{option}= must be True or False, not {value!r}.")
    return bool(value)


def _checked_previous(column: object, timescale: Timescale) -> str | None:
    """Returns the column that ``previous=`` names, which only an event on gap time can use."""
    if column is None:
        return None
    if not isinstance(column, str):
        raise FormulaError(f"previous= takes the name of a column, not {type(column).__name__}.")
    if timescale != "gap":
        raise FormulaError(
            "previous= starts the clock of the first gap, so it needs recurrent=True and timescale='gap', or "
            "transition= and timescale='gap'. On calendar time no clock restarts: leave it out."
        )
    return column


def _checked_transition(states: Transition | None, recurrent: bool) -> tuple[str, str] | None:
    """Returns ``transition=`` as the names of two different states."""
    if states is None:
        return None
    is_pair_of_names = isinstance(states, tuple | list) and [type(state) for state in states] == [str, str]
    if not is_pair_of_names or states[0] == states[1]:
        raise FormulaError(f"transition= takes the names of two states, such as ('ill', 'dead'); not {states!r}.")
    if recurrent:
        raise FormulaError(
            "A transition cannot be recurrent. Leave out transition= for an event that repeats without changing the "
            "subject's state, and recurrent= for one that does change it."
        )
    return states[0], states[1]


def _checked_unit(column: object, recurrent: bool, transition: tuple[str, str] | None) -> str | None:
    """Returns the column that ``unit=`` names, for an event that each unit can have once."""
    if column is None:
        return None
    if not isinstance(column, str):
        raise FormulaError(f"unit= takes the name of a column, not {type(column).__name__}.")
    if recurrent:
        raise FormulaError(
            "With unit=, each unit is at risk once, so the event cannot be recurrent. If it recurs in the subject, "
            "leave out unit=. If it recurs in each unit, give each unit its own id, and add cluster() of the subject."
        )
    if transition is not None:
        raise FormulaError(
            "With unit=, each unit is at risk once, so the event cannot be a transition: states belong to the subject. "
            "For competing events of a unit, give each the same unit= and no transition=."
        )
    return column


def check_column_names(time: object, id: object) -> None:
    """Refuses a ``time=`` or ``id=`` that is not a name, such as the column itself."""
    if not isinstance(time, str) or not isinstance(id, str | None):
        raise FormulaError("time= and id= take the names of columns.")


def _with_names(option: str, parts: object) -> list[tuple[str | None, object]]:
    """Lists one item, a list or a dict as pairs of a name and an item. Only a dict gives names."""
    if parts is None:
        return []
    if isinstance(parts, list | tuple):
        return [(None, item) for item in parts]
    if not isinstance(parts, Mapping):
        return [(None, parts)]

    for name in parts:
        if not isinstance(name, str) or not name:
            raise FormulaError(f"The names in {option}= must be text, not {name!r}.")
    return list(parts.items())


def _named_parts(kind: type[Part], parts: object) -> list[tuple[str | None, Part]]:
    """Lists ``markers=`` or ``events=`` as pairs of a name and a part. A formula gets the default options."""
    option = f"{kind.__name__.lower()}s"
    items = _with_names(option, parts)
    for _, item in items:
        if not isinstance(item, str | kind):
            raise FormulaError(f"{option}= takes formulas or {kind.__name__} objects, not {type(item).__name__}.")
    return [(name, item if isinstance(item, kind) else kind(cast(str, item))) for name, item in items]


def define_parts(kind: type[Part], parts: object, *default_tables: object) -> list[PartDefinition]:
    """Turns ``markers=`` or ``events=`` into the definitions that the other layers read.

    A part without a table gets the first of ``default_tables`` that is not None.
    """
    definitions = []
    for name, part in _named_parts(kind, parts):
        tables = [table for table in (part.data, *default_tables) if table is not None]
        table = tables[0] if tables else None
        definitions.append(PartDefinition(name, part._parsed, part._options, table, part._scope))
    return definitions


def part_of(definition: PartDefinition) -> Marker | Event:
    """Rebuilds the `Marker` or `Event` that has this definition."""
    return marker_of(definition) if definition.kind == "marker" else event_of(definition)


def marker_of(definition: PartDefinition) -> Marker:
    """Rebuilds a `Marker`, with the variables that its formula saw when it was written."""
    options = definition.options
    assert isinstance(options, MarkerOptions)
    marker = Marker(
        definition.formula.text,
        definition.data,
        family=cast(Family, options.family),
        detection_limit=options.detection_limit,
        link=options.link,
        upper_limit=options.upper_limit,
        sigma=options.sigma,
    )
    marker._scope = definition.scope
    return marker


def event_of(definition: PartDefinition) -> Event:
    """Rebuilds an `Event`, with the variables that its formula saw when it was written."""
    options = definition.options
    assert isinstance(options, EventOptions)
    event = Event(
        definition.formula.text,
        definition.data,
        recurrent=options.recurrent,
        baseline=cast(Baseline | None, options.baseline),
        delayed_entry=options.delayed_entry,
        linked=options.linked,
        timescale="gap" if options.gap_time else "calendar",
        transition=options.transition,
        previous=options.previous,
        unit=options.unit,
    )
    event._scope = definition.scope
    return event


def resolve_association(association: Association | None, definitions: Sequence[PartDefinition]) -> str:
    """Checks ``association=``, and gives it its default. A non-linear association is one of the whole marker."""
    terms = [term for each in definitions if is_event(each) for term in each.formula.non_linear_terms]
    if association is None:
        return "mean" if terms else "deviation"
    require_choice("association", association, get_args(Association))
    if terms and association == "deviation":
        raise FormulaError(
            f"{terms[0]} is not linear, so it needs the whole marker, and association='deviation' leaves out the "
            "marker's mean. Leave that option out, or pass association='mean'."
        )
    return association
