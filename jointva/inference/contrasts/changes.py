"""Reads ``changes=``, which says what to compare in a submodel, and makes a contrast of each change at each time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...design.events import EventSpec
from ...design.features import Combination
from ...design.markers import MarkerSpec
from ...errors import DataWarning, FormulaError, did_you_mean, name_some, require_choice, require_number, warn
from ...fitted.model import FittedModel
from ...formula.expressions import Expression
from ...formula.labels import plain_value
from .calls import association_calls
from .linearity import is_itself, is_linear_in_logarithm, is_logarithm
from .predictors import Predictor, Setting, as_variables
from .table import Contrast
from .units import association_sd, covariate_sd, doubling_of_marker

_LOG_IN_NAME = re.compile(r"(?<![a-z])(q?log(?!_?(2|10))|ln)", re.IGNORECASE)  # as in log(x + 1), log_crp and lnBili
_FORMS = "a number for a rise by so much, 'sd', 'doubling', or the values to compare, with the reference first"


class ChangeRequest(NamedTuple):
    """The arguments of `JointResults.contrast` that describe changes, as the user gave them."""

    changes: Any
    at: Any
    times: Any
    since: Any
    holding: Any


class _Move(NamedTuple):
    """One change in a variable."""

    before: Any
    after: Any
    description: str  # such as "per 10" or "male vs female"


def _written(value: Any) -> str:
    """Writes a value for a label."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _single_value(option: str, variable: str, value: Any) -> Any:
    """Returns a variable's value as a plain number, logical or text, and refuses anything else."""
    value = plain_value(value)
    if not isinstance(value, str) and not (isinstance(value, Real) and np.isfinite(float(value))):
        raise FormulaError(f"In {option}=, a value of {variable!r} must be one number or level, not {value!r}.")
    return value


def _find_part(fit: FittedModel, name: Any) -> MarkerSpec | EventSpec:
    """Returns the marker or event of this name."""
    specs = fit.specs
    if not isinstance(name, str):
        raise FormulaError(f"With changes=, the first argument is a submodel's name: {name_some(specs.names, 12)}.")
    if name not in specs.names:
        raise FormulaError(f"The model has no marker or event {name!r}.{did_you_mean(name, specs.names)}")
    parts: list[MarkerSpec | EventSpec] = [*specs.markers, *specs.events]
    return parts[specs.names.index(name)]


def _follows_markers(fit: FittedModel, part: MarkerSpec | EventSpec, holding: Any) -> bool:
    """Reads ``holding=``, and returns whether what a change does to the markers' means is to be added."""
    require_choice("holding", holding, [None, "markers", "random effects"])
    if holding is not None and not isinstance(part, EventSpec):
        raise FormulaError(f"holding= is for a hazard, and {part.name!r} is a marker.")
    has_associations = isinstance(part, EventSpec) and bool(part.linked_means)
    if holding == "markers" and has_associations and not fit.specs.mean_association:
        raise FormulaError(
            "Under association='deviation', a hazard's coefficients include what a covariate does through the "
            "markers' means. For effects at the same level of the markers, fit with association='mean'."
        )
    return holding == "random effects" and has_associations and fit.specs.mean_association


def _read_at(predictor: Predictor, at: Any) -> dict[str, Any]:
    """Reads ``at=``. It may name any covariate of the model, so that one dict serves every submodel."""
    if at is None:
        return {}
    if not isinstance(at, Mapping | pd.Series):
        raise FormulaError(f"at= takes a dict of covariates' values, not {type(at).__name__}.")
    specs = predictor.specs
    known = {*specs.covariates, *predictor.linked_means, specs.options.time}
    for variable in at.keys():  # noqa: SIM118 (a Series iterates over its values)
        if variable not in known:
            hint = did_you_mean(variable, sorted(known))
            raise FormulaError(f"at= has {variable!r}, which is not a covariate of the model.{hint}")
    return {variable: _single_value("at", variable, value) for variable, value in at.items()}


def _read_times(times: Any) -> list[float]:
    """Reads ``times=`` as a list of numbers."""
    values = np.ravel(times).tolist()
    if not values:
        raise FormulaError("times= is empty.")
    for value in values:
        require_number("times", value)
    return [float(value) for value in values]


def _warn_of_extrapolation(fit: FittedModel, part: MarkerSpec | EventSpec, times: Sequence[float]) -> None:
    """Warns of times at which the submodel has no data. The time from the origin to the first row is let pass."""
    if isinstance(part, EventSpec):
        first, last = part.clock_range
    else:
        summary = fit.design_info.data_summary.markers[fit.specs.names.index(part.name)]
        first = min(summary.first_time, fit.specs.options.origin)
        last = summary.last_time
    margin = 0.01 * (last - first)
    outside = [t for t in times if not first - margin <= t <= last + margin]
    if outside:
        warn(
            f"The data of {part.name!r} run from {first:.4g} to {last:.4g} in {fit.specs.options.time!r}, so the "
            f"contrast at {name_some(outside)} is an extrapolation.",
            DataWarning,
        )


@dataclass(frozen=True, eq=False)
class _Target:
    """What one entry of ``changes=`` moves: a covariate, the time, an association, or a whole term such as log(x)."""

    fits: Sequence[FittedModel]
    predictor: Predictor  # in which the target is a variable
    name: str
    expression: Expression  # gives its values from the fitted rows

    @classmethod
    def find(cls, fits: Sequence[FittedModel], predictor: Predictor, name: Any) -> "_Target":
        """Finds what a key of ``changes=`` names."""
        columns = predictor.all_columns
        if name in columns.variables:
            return cls(fits, predictor, name, Expression(column=name))

        is_one_number = {factor: factor.coding is None and factor.suffixes == ("",) for factor in columns.factors}
        term = next((f for f in predictor.columns.factors if f.name == name and is_one_number[f]), None)
        if term is not None:
            in_own_right = replace(predictor, columns=as_variables(predictor.columns, lambda f: f.name == name))
            shared = sorted(term.expression.variables & in_own_right.all_columns.variables - {columns.time})
            if shared:
                raise FormulaError(f"{name} cannot change alone, as {shared[0]!r} is in other terms too. Name that.")
            return cls(fits, in_own_right, name, term.expression)

        part = predictor.part.name
        if any(name in mean.variables for mean in predictor.linked_means.values()):
            refit = "" if predictor.specs.mean_association else "fit with association='mean' and "
            raise FormulaError(
                f"{name!r} is in a marker's formula, but not in that of {part!r}. For its effect through the markers, "
                f"{refit}pass holding='random effects'."
            )
        associations = [call for call in predictor.linked_means if f"({name})" in call or f"({name}," in call]
        hint = f" Did you mean {associations[0]!r}?" if associations else did_you_mean(name, sorted(columns.variables))
        raise FormulaError(f"changes= has {name!r}, which is not a variable of {part!r}.{hint}")

    @property
    def _association(self) -> Combination | None:
        """The features, if the target is a call such as value(bili) or a linear combination of calls."""
        part = self.predictor.part
        if not isinstance(part, EventSpec):
            return None
        calls = association_calls(part)
        if self.name in calls:
            return (calls[self.name],)
        factor = next((f for each in part.associations for f in each.factors if f.name == self.name), None)
        return None if factor is None or factor.function is not None else factor.argument

    def _refuse_function_of_marker(self, change: str) -> None:
        """Refuses a change that needs the spread or the scale of a term such as plogis(value(m))."""
        part = self.predictor.part
        if isinstance(part, EventSpec) and self.name in part.association_factors and self._association is None:
            call = min(self.expression.variables)
            raise FormulaError(f"{change!r} is for {call}, and not for the term {self.name}. For that, give a number.")

    def moves(self, change: Any, setting: Setting) -> list[_Move]:
        """Reads the entry's value."""
        if isinstance(change, str):
            self._refuse_function_of_marker(change)
        if isinstance(change, str) and change.lower() == "sd":
            sd, when = self._sd(setting)
            return [self._rise(sd, f"per SD{when} ({sd:.4g})", setting)]
        if isinstance(change, str) and change.lower() == "doubling":
            return [self._doubling(setting)]
        if isinstance(change, Real) and not isinstance(change, bool) and np.isfinite(float(change)) and change != 0:
            return [self._rise(float(change), f"per {_written(float(change))}", setting)]

        is_ordered = isinstance(change, list | tuple | range | np.ndarray | pd.Index | pd.Series | pd.Categorical)
        if not is_ordered or np.ndim(change) != 1 or len(change) < 2:
            raise FormulaError(f"In changes=, {self.name!r} takes {_FORMS}; not {change!r}.")
        reference, *others = (_single_value("changes", self.name, value) for value in change)
        if reference in others:
            raise FormulaError(f"In changes=, {self.name!r} compares {reference!r} with itself.")
        return [_Move(reference, value, f"{_written(value)} vs {_written(reference)}") for value in others]

    def _sd(self, setting: Setting) -> tuple[float, str]:
        """Returns the standard deviation, and for the label the time at which it was taken if the user gave none."""
        part = self.predictor.part
        if self._association is None:
            return covariate_sd(self.fits, part.name, self.name, self.expression), ""

        assert isinstance(part, EventSpec)
        features = self._association
        time = self.predictor.columns.time
        start, end = part.clock_range
        sd = association_sd(self.fits, part, features, {time: start, **setting})
        if time in setting:
            when = ""
        elif all(feature.kind in ("area", "change", "constant") for feature in features):
            raise FormulaError(f"The standard deviation of {self.name} grows from zero. Say when, with times=.")
        else:
            later = [association_sd(self.fits, part, features, {time: t, **setting}) for t in (end / 3, end)]
            when = "" if np.allclose(later, sd, rtol=1e-9, atol=0) else f" at {time} {start:g}"
        if not sd > 0:
            raise FormulaError(f"{self.name} does not vary between subjects{when}. Give other times=, or a number.")
        return sd, when

    def _start(self, is_same_everywhere: bool, setting: Setting) -> tuple[float, str]:
        """Returns the value from which a change starts, and what the label says of it. Any will do if it is moot."""
        if is_same_everywhere:
            return 1.0, ""
        start = setting.get(self.name)
        is_categorical = any(
            factor.coding is not None and factor.expression.column == self.name
            for factor in self.predictor.all_columns.factors
        )
        if is_categorical or isinstance(start, str):
            raise FormulaError(f"{self.name!r} is a factor. In changes=, give its levels, with the reference first.")
        if start is None:
            raise FormulaError(
                f"The effect of this change in {self.name!r} depends on where it starts. Give that in at=, or give "
                "the two values in changes=."
            )
        return float(start), f" from {_written(start)}"

    def _rise(self, size: float, description: str, setting: Setting) -> _Move:
        """Returns a rise by ``size``."""
        start, origin = self._start(self.predictor.is_linear_in(is_itself, self.name), setting)
        if not origin:
            start = 0.0  # from which the rise is exact
        return _Move(start, start + size, description + origin)

    def _doubling(self, setting: Setting) -> _Move:
        """Returns the doubling of a covariate, or of the quantity that a marker measures."""
        if self._association is not None:
            feature, *others = self._association
            if feature.is_variability and not others:
                return self._rise(feature.weight * np.log(2), "per doubling", setting)
            if others or feature.kind != "value":
                raise FormulaError(f"'doubling' is for a marker's value(), not for {self.name}. Give a number or 'sd'.")
            size = feature.weight * doubling_of_marker(self.predictor.specs.markers[feature.part])
            return self._rise(size, "per doubling", setting)
        if self.expression.column is None:
            column = min(self.expression.variables)
            raise FormulaError(f"'doubling' is for a covariate, such as {column!r}, and not for the term {self.name}.")
        start, origin = self._start(self.predictor.is_linear_in(is_logarithm, self.name), setting)
        return _Move(start, 2 * start, f"per doubling{origin}")

    @property
    def note(self) -> str:
        """Says what stays the same in the comparison, where a reader could take it for something else."""
        predictor = self.predictor
        part = predictor.part
        if not isinstance(part, EventSpec):
            is_gaussian = part.reader.is_gaussian
            return "" if is_gaussian else f"on the {part.reader.distribution.link} scale, at the same random effects"

        calls = association_calls(part)
        if self.name in calls:
            marker = calls[self.name].marker
            others = [call for call, feature in calls.items() if call != self.name and feature.marker == marker]
            return f"at the same {' and '.join(others)}" if others and marker is not None else ""

        markers = {
            predictor.specs.markers[feature.part].name: None
            for call, feature in calls.items()
            if self.expression.variables & predictor.linked_means[call].variables
        }
        names = ", ".join(markers)
        if not names and predictor.follows_markers and self._association is None:
            return "no linked marker's formula has it, so no effect through the markers is included"
        if not names:
            return ""
        if predictor.follows_markers:
            return f"at the same random effects: includes the effect through {names}"
        if predictor.specs.mean_association:
            return f"at the same level of {names}: leaves out the effect through it"
        return f"at the same deviation from the mean of {names}: not adjusted for the effect on that mean"


def _less(first: Contrast, second: Contrast) -> Contrast:
    """Returns the difference of two contrasts of one predictor, under the first's label."""
    products = None if first.products is None or second.products is None else first.products - second.products
    return Contrast(first.label, first.weights - second.weights, first.constant - second.constant, products)


def _contrasts_at(target: _Target, change: Any, at: Setting, t: float | None, since: float | None) -> list[Contrast]:
    """Returns the contrasts of one entry of ``changes=``, at one time or at none."""
    time = target.predictor.columns.time
    setting = at if t is None else {**at, time: t}
    when = "" if t is None else f" at {time} {t:g}"
    if since is not None:
        when += f", less that at {since:g}"

    contrasts = []
    for move in target.moves(change, setting):
        label = f"{target.name}: {move.description}{when}"
        before = {**setting, target.name: move.before}
        after = {**setting, target.name: move.after}
        contrast = target.predictor.difference(label, target.name, before, after)
        if since is not None:
            earlier = target.predictor.difference(label, target.name, before | {time: since}, after | {time: since})
            contrast = _less(contrast, earlier)
        contrasts.append(contrast)
    return contrasts


def _check_ratio(part: MarkerSpec | EventSpec) -> None:
    """Checks ``exp=True`` for a Gaussian marker. It gives a ratio only if the response is a natural log."""
    if isinstance(part, EventSpec) or not part.reader.is_gaussian:
        return
    response = part.reader.responses[0]
    if len(response.columns) == 1 and is_linear_in_logarithm(response.expression, response.columns[0]):
        log_of_ratio = np.log(2) / doubling_of_marker(part)  # for each unit of the response
        if not np.isclose(log_of_ratio, 1):
            raise FormulaError(
                f"exp=True gives no ratio for {response.label}, which is not a natural log. Leave it out, and raise "
                f"{np.exp(log_of_ratio):.6g} to the power of the estimate and of its limits."
            )
    elif not _LOG_IN_NAME.search(response.label):
        warn(
            f"exp=True gives a ratio only if {response.label} is a natural log, and the numbers mean nothing "
            "otherwise. Leave it out for the difference in means.",
            DataWarning,
        )


def change_contrasts(
    fits: Sequence[FittedModel], part_name: Any, request: ChangeRequest, exp: Any
) -> tuple[list[Contrast], dict[str, list[Any]]]:
    """Returns the contrasts, and the table's columns ``time`` and ``note``. The fits must share their columns."""
    fit = fits[0]
    part = _find_part(fit, part_name)
    if not isinstance(request.changes, Mapping) or not request.changes:
        raise FormulaError(f"changes= takes a dict that gives each of some variables {_FORMS}.")
    if exp:
        _check_ratio(part)
    predictor = Predictor.of(fit.specs, part, _follows_markers(fit, part, request.holding))

    time = fit.specs.options.time
    at = _read_at(predictor, request.at)
    if time in at and request.times is not None:
        raise FormulaError(f"Both at= and times= give {time!r}.")
    given_times = at.get(time, request.times)
    times = [] if given_times is None else _read_times(given_times)
    since = None
    if request.since is not None:
        require_number("since", request.since)
        since = float(request.since)
        if not times or time in request.changes:
            raise FormulaError(f"since= needs times=, and does not go with a change in {time!r} itself.")

    contrasts: list[Contrast] = []
    columns: dict[str, list[Any]] = {"time": [], "note": []}
    times_used = times if since is None else [*times, since]
    for name, change in request.changes.items():
        target = _Target.find(fits, predictor, name)
        if name == time and np.ndim(change):
            times_used = [*times_used, *_read_times(change)]
        is_between_given_times = name == time and np.ndim(change)
        for t in [None] if is_between_given_times or not times else times:
            at_time = _contrasts_at(target, change, at, t, since)
            contrasts += at_time
            columns["time"] += [np.nan if t is None else t] * len(at_time)
            columns["note"] += [target.note] * len(at_time)
    _warn_of_extrapolation(fit, part, times_used)
    return contrasts, columns
