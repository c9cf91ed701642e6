"""Simulates a study from formulas and parameter values."""

from typing import Any

from ..data.reading import id_column
from ..data.source import ModelOptions
from ..errors import FormulaError, random_generator, require_choice, require_number
from ..simulation.from_formulas import simulate_planned_study
from ..simulation.parameters import by_key
from .parts import Event, Marker, define_parts
from .simulated import Simulated


def simulate(
    markers: Any = None,
    events: Any = None,
    *,
    time: str,
    params: Any,
    cov_re: Any = None,
    cov_resid: Any = None,
    cov_frailty: Any = None,
    covariates: Any = None,
    n: int | None = None,
    visits: Any = None,
    censoring: Any = None,
    entry: Any = None,
    inspections: Any = None,
    trials: Any = None,
    id: str | None = None,
    association: str = "deviation",
    origin: float = 0.0,
    weights: Any = None,
    seed: Any = None,
) -> Simulated:
    """Draws a data set from a joint model. ``.model()`` of the result is the `JointModel` of its tables.

    Parameters
    ----------
    markers, events, time, id, association, origin : as in `JointModel`. A part's own table is not used.
    params : every coefficient, by (submodel, term) as in a fit's ``params``, or in a dict for each submodel. A
        spline's coefficients can be one list.
    cov_re, cov_resid, cov_frailty : the covariance matrices of the markers' random effects, of the Gaussian markers'
        errors and of the log frailties; in the order of the formulas, or labelled as in a fit.
    covariates : a table with a row for each subject. With ``id`` and ``time`` columns a subject may have several,
        and each holds from its time on.
    n : the number of subjects, if there are no covariates.
    visits : when markers are measured. A list of times; a rate, for a visit at entry and then a Poisson process; a
        table of ``id`` and ``time``; the name of a recurrent event, for a visit at entry and at each event; or a dict
        of these by marker.
    censoring : the time at which follow-up ends: a number, a column of ``covariates``, or a function of ``(rng, n)``.
    entry : the time at which follow-up starts, likewise. Subjects are drawn given that they survive to it.
    inspections : when a left- or interval-censored event is looked for, given as ``visits``, which is the default.
    trials : for ``cbind(successes, failures)``, a number or a column; or a dict of these by marker.
    weights : passed on to the model. They play no part in the drawing.
    seed : a whole number or a numpy Generator.
    """
    require_choice("association", association, ["deviation", "mean"])
    require_number("origin", origin)
    if not isinstance(time, str) or not isinstance(id, str | None):
        raise FormulaError("time= and id= take the names of columns.")
    rng = random_generator(seed)
    params = by_key(params)
    no_table = ()  # stands in for the tables, which are yet to be drawn
    definitions = [*define_parts(Marker, markers, no_table), *define_parts(Event, events, no_table)]
    if id is None and all(part.formula.group is None for part in definitions):
        id = "id"
    options = ModelOptions(time, id_column(definitions, id), float(origin), "raise", "full", "full", association)
    study = simulate_planned_study(
        definitions,
        options,
        rng,
        params=params,
        cov_re=cov_re,
        cov_resid=cov_resid,
        cov_frailty=cov_frailty,
        covariates=covariates,
        n=n,
        visits=visits,
        censoring=censoring,
        entry=entry,
        inspections=inspections,
        trials=trials,
        weights=weights,
    )
    return Simulated(study)
