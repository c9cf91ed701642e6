"""`simulate`, which draws a study from formulas and parameter values."""

from __future__ import annotations

from typing import cast

from ..aliases import (
    Association,
    BySubject,
    Coefficients,
    FollowUpTime,
    Integer,
    Matrix,
    Number,
    Schedule,
    Seed,
    Table,
    Trials,
    Visits,
)
from ..data.definitions import PartDefinition
from ..data.reading import id_column
from ..data.source import ModelOptions
from ..errors import random_generator, require_number
from ..simulation.from_formulas import DesignArguments, simulate_planned_study
from ..simulation.parameters import GivenParameters, flatten_params
from .parts import Event, Events, Marker, Markers, check_column_names, define_parts, resolve_association
from .simulated import Simulated


def simulate(
    markers: Markers | None = None,
    events: Events | None = None,
    *,
    time: str,
    params: Coefficients,
    cov_re: Matrix | None = None,
    cov_resid: Matrix | None = None,
    cov_frailty: Matrix | None = None,
    covariates: Table | None = None,
    n: Integer | None = None,
    visits: Visits | None = None,
    censoring: FollowUpTime | None = None,
    entry: FollowUpTime | None = None,
    inspections: Schedule | None = None,
    trials: Trials | None = None,
    id: str | None = None,
    association: Association | None = None,
    origin: Number = 0.0,
    weights: BySubject | None = None,
    seed: Seed | None = None,
) -> Simulated:
    """Draw a data set from a joint model with given parameters. `power` draws and analyses many.

    Nothing can be learnt from rows that are yet to be drawn. So a spline of time needs its ``knots=`` and
    ``boundary_knots=``, and a hazard needs terms in time or a constant, Weibull or Gompertz baseline. All times are on
    the model's scale, not counted from entry.

    Parameters
    ----------
    markers : str, Marker, list or dict, optional
        As for `JointModel`. A table in a `Marker` is not used.
    events : str, Event, list or dict, optional
        As for `JointModel`. A table in an `Event` is not used.
    time : str
        The name of time, in the formulas and in the tables.
    params : dict or Series
        Every coefficient, by (submodel, term) as in a fit's ``params``, or in a dict for each submodel. A spline's
        coefficients can be one list. See "Parameter keys" in `JointResults`.
    cov_re, cov_resid, cov_frailty : matrix, optional
        The covariance matrices of the markers' random effects, of the Gaussian markers' errors and of the log
        frailties; in the order of the formulas, or labelled as in a fit. A single number is a variance. Give those that
        the model has. A marker with ``sigma=`` has a variance of 1 in ``cov_resid``, and any random intercept of that
        formula comes last in ``cov_re``.
    covariates : table, optional
        A row for each subject. With id and time columns a subject may have several, and each holds from its time on.
        If an event has ``unit=``, each unit has its own rows.
    n : int, optional
        The number of subjects, in place of ``covariates``.
    visits : list of float, float, table, str or dict, optional
        When the markers are measured. It is a list of times; a rate, for a visit at entry and then a Poisson process; a
        table of ids and times; the name of a recurrent event, for a visit at entry and at each event; or a dict of
        these by marker. A model with markers needs it.
    censoring : float, str or callable, optional
        The time at which follow-up ends: a number, a column of ``covariates``, or a function of ``(rng, n)`` that
        returns n times. A model with events needs it.
    entry : float, str or callable, optional
        The time at which follow-up starts, in the forms of ``censoring``. Subjects are drawn given that they survive to
        it. The default is the covariate that ``Surv`` names as its start, or else the origin.
    inspections : list of float, float, table or str, optional
        When a left- or interval-censored event is looked for, in the forms of ``visits``, which is the default.
    trials : int, str or dict, optional
        For a response ``cbind(successes, failures)``, a number or a column of ``covariates``; or a dict of these by
        marker.
    id : str, optional
        The name of the subjects' column. By default it is the name after ``|`` in the formulas, or else "id".
    association : {"deviation", "mean"}, optional
        As for `JointModel`.
    origin : float, default 0
        As for `JointModel`.
    weights : str, dict or Series, optional
        Passed on to the model of the result. They play no part in the drawing.
    seed : int or numpy Generator, optional
        The same seed gives the same data.

    Returns
    -------
    Simulated
        The tables and the true random effects. Its ``model()`` is the `JointModel` of those tables.

    Raises
    ------
    FormulaError
        If a formula or an option is wrong or absent, a matrix is not a covariance matrix of the right size, or
        ``params`` has other keys than the model. The message then lists the model's, so ``params={}`` shows them.
    DataError
        If a table cannot be used, or someone's censoring is not after their entry.

    Warns
    -----
    DataWarning
        If some draws of a transformed response have no inverse, as a negative ``sqrt(y)`` has none. The table then gets
        a further column, which holds all the draws.

    Examples
    --------
    >>> import jointva as jv
    >>> study = jv.simulate(
    ...     markers={"y": "y ~ t + t:treated + (t | id)"},
    ...     events={"death": "Surv(years, dead) ~ treated + log(t) + value(y)"},
    ...     time="t",
    ...     params={
    ...         "y": {"Intercept": 0.5, "t": 0.2, "t:treated": -0.1},
    ...         "death": {"Intercept": -2.5, "treated": -0.3, "log(t)": 0.2, "value(y)": 1.0},
    ...     },
    ...     cov_re=[[1.0, 0.05], [0.05, 0.04]],
    ...     cov_resid=0.1,
    ...     covariates={"treated": [0, 1] * 150},
    ...     visits=[0, 1, 2, 3, 4],
    ...     censoring=lambda rng, n: rng.uniform(4, 6, n),
    ...     seed=1,
    ... )
    >>> study
    <Simulated y, death: 300 subjects>
    >>> study.model().fit().converged
    True
    """
    definitions, options = define_planned_model(markers, events, time, id, association, origin)
    given = GivenParameters(flatten_params(params), cov_re, cov_resid, cov_frailty)
    arguments = DesignArguments(covariates, visits, censoring, entry, inspections, trials, weights)
    rng = random_generator(seed)
    return Simulated(simulate_planned_study(definitions, options, given, arguments, cast(int | None, n), rng))


def define_planned_model(
    markers: Markers | None,
    events: Events | None,
    time: str,
    id: str | None,
    association: Association | None,
    origin: Number,
) -> tuple[list[PartDefinition], ModelOptions]:
    """Returns the parts and the options of a model whose tables are yet to be drawn."""
    require_number("origin", origin)
    check_column_names(time, id)

    no_table = ()  # stands in for the tables
    definitions = define_parts(Marker, markers, no_table) + define_parts(Event, events, no_table)
    if id is None and all(definition.formula.group is None for definition in definitions):
        id = "id"
    options = ModelOptions(
        time=time,
        id=id_column(definitions, id),
        origin=float(origin),
        missing="raise",
        cov_resid="full",
        cov_re="full",
        association=resolve_association(association, definitions),
    )
    return definitions, options
