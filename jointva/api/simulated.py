"""`Simulated`: a simulated data set, and the model of it."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..aliases import MaybeNone, ModelKeywords
from ..data.definitions import PartDefinition
from ..errors import FormulaError, JointVAError
from ..simulation.study import SimulatedStudy
from .parts import Event, EventChanges, Marker, MarkerChanges, Part, define_parts, event_of, marker_of

if sys.version_info >= (3, 11):
    from typing import Unpack
elif TYPE_CHECKING:
    from typing_extensions import Unpack

if TYPE_CHECKING:
    from .model import JointModel


class Simulated:
    """A simulated data set, as `simulate` and `JointResults.simulate` return it.

    The examples use the ``fit`` that those of `JointResults` make.

    Attributes
    ----------
    tables : dict of DataFrame
        The table of each marker and event, by name. Those that can share a table do.
    random_effects : DataFrame
        The true random effects, with a row for each id. Log frailties come last.
    resampled_from : Series or None
        After ``fit.simulate(n=)``, the id of the subject of whom each new id is a copy. Otherwise None.

    Examples
    --------
    >>> study = fit.simulate(seed=1)
    >>> list(study.tables)
    ['bili', 'death']
    >>> list(study.data.columns)
    ['id', 'year', 'serBilir']
    >>> list(study.event_data.columns)
    ['id', 'age', 'sex', 'years', 'status2']
    """

    def __init__(self, study: SimulatedStudy) -> None:
        self._study = study
        self.tables: dict[str, pd.DataFrame] = study.tables
        self.random_effects: pd.DataFrame = study.random_effects
        self.resampled_from: pd.Series | MaybeNone = None
        if study.resample is not None:
            resample = study.resample
            self.resampled_from = pd.Series(resample.original_ids[resample.original], resample.ids, name="original_id")

    def __repr__(self) -> str:
        return f"<Simulated {', '.join(self.tables)}: {len(self.random_effects):,} subjects>"

    @property
    def data(self) -> pd.DataFrame | MaybeNone:
        """The markers' table.

        Returns
        -------
        DataFrame or None
            A row for each visit; None if the model has no markers.

        Raises
        ------
        JointVAError
            If the markers have different tables. Take those from ``tables``.
        """
        return self._shared_table("markers", [marker.name for marker in self._study.specs.markers])

    @property
    def event_data(self) -> pd.DataFrame | MaybeNone:
        """The table of the terminal events; in a multi-state model, of those that leave the first state.

        Returns
        -------
        DataFrame or None
            That table; the recurrent event's if there is no terminal one; None if the model has no events.

        Raises
        ------
        JointVAError
            If those events have different tables. Take them from ``tables``.
        """
        specs = self._study.specs
        first_events = [specs.events[position] for position in specs.states.leaving(0)]
        return self._shared_table("events", [event.name for event in first_events or specs.events])

    def model(
        self, markers: MarkerChanges | None = None, events: EventChanges | None = None, **options: Unpack[ModelKeywords]
    ) -> JointModel:
        """Make the `JointModel` of these tables; by default the one that they were drawn from.

        A transformed response whose draws have a separate column is read from that column.

        Parameters
        ----------
        markers, events : dict, optional
            By name, the markers or events to fit otherwise than they were simulated: a formula, a `Marker` or an
            `Event`, or None to leave one out.
        **options
            Keywords of `JointModel`, such as ``association=``, in place of those of the simulation.

        Returns
        -------
        JointModel
            The model, ready to be fitted.

        Raises
        ------
        FormulaError
            If ``markers`` or ``events`` is not a dict, or names something that was not simulated.

        Examples
        --------
        >>> study = fit.simulate(seed=1)
        >>> study.model(events={"death": "Surv(years, status2) ~ age + slope(bili)"})
        <JointModel of bili, death: 312 subjects>
        >>> study.model(events={"death": None})
        <JointModel of bili: 312 subjects>
        """
        from .model import JointModel  # which imports the results, and through them this module

        study = self._study
        marker_definitions = study.definitions("marker", _define_changes(Marker, markers))
        event_definitions = study.definitions("event", _define_changes(Event, events))

        simulated = study.specs.options
        keywords: dict[str, Any] = {
            "time": simulated.time,
            "id": study.id_column,
            "cov_resid": simulated.cov_resid,
            "cov_re": simulated.cov_re,
            "association": simulated.association,
            "origin": simulated.origin,
            "weights": study.weights,
        }
        keywords.update(options)
        return JointModel(
            {name: marker_of(definition) for name, definition in marker_definitions.items()},
            {name: event_of(definition) for name, definition in event_definitions.items()},
            **keywords,
        )

    def _shared_table(self, kind: str, names: list[str]) -> pd.DataFrame | None:
        """Returns the one table of the parts with these names, or None if there are no names."""
        tables = [self.tables[name] for name in names]
        if any(table is not tables[0] for table in tables):
            raise JointVAError(f"The {kind} {names} have tables of their own. Take them from .tables.")
        return tables[0] if tables else None


def _define_changes(kind: type[Part], changes: MarkerChanges | EventChanges | None) -> dict[str, PartDefinition | None]:
    """Returns the definitions of the markers or events that are to replace simulated ones. None stays None."""
    if not isinstance(changes, Mapping | None):
        raise FormulaError(f"Here {kind.__name__.lower()}s= takes a dict from a simulated part's name to another.")
    return {
        name: None if change is None else define_parts(kind, {name: change})[0]
        for name, change in (changes or {}).items()
    }
