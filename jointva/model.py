"""A joint model: its description, its checked design, and its fit."""

from functools import cached_property
from typing import Any

import numpy as np

from .data.by_subject import values_by_subject
from .data.reading import Request, id_column, open_sources, plan_readers, read_cohort
from .data.source import ModelOptions
from .design.build import build_design
from .design.matrices import PartDesign, part_designs
from .design.memory import available_memory
from .errors import DataError, FormulaError, require_choice, require_count, require_number, warn
from .estimation.fit import Settings, maximise
from .estimation.layout import Key, lay_out_parameters
from .estimation.problem import Problem
from .estimation.start import default_start
from .estimation.user_values import holding_all, read_values, with_values
from .inference.sandwich import sandwich
from .kernels.threads import default_threads, serial_blas
from .parts import Event, Marker, listed_parts
from .report.overview import overview_of
from .report.progress import Progress
from .results import Estimates, JointResults
from .shards import Shards


def _first_table(*tables: Any) -> Any:
    return next((table for table in tables if table is not None), None)


class JointModel:
    """A joint model of markers and events. The tables are checked when it is made, and never changed.

    Parameters
    ----------
    markers, events : a formula, a `Marker` or an `Event`; or a list of them, or a dict by name. Either may be absent.
    data : the table of any part that has none of its own.
    event_data : the table of any event that has none of its own.
    time : the markers' time column. In an event formula this name is the running time.
    id : the subjects' column; by default the name after ``|``.
    cov_resid : ``"full"``, or ``"diagonal"`` for errors that are independent between markers.
    cov_re : ``"full"``, or ``"blocks"`` for random effects that are independent between markers.
    association : ``"deviation"`` links hazards to a marker's random part, and ``"mean"`` to the whole fitted marker.
    origin : the time from which hazards are integrated.
    weights : a weight for each subject: a column's name, or a dict or Series by id.
    missing : ``"drop"`` leaves out a row with a missing covariate, with a warning; ``"raise"`` refuses it.
    """

    def __init__(
        self,
        markers: Any = None,
        events: Any = None,
        data: Any = None,
        event_data: Any = None,
        *,
        time: str,
        id: str | None = None,
        cov_resid: str = "full",
        cov_re: str = "full",
        association: str = "deviation",
        origin: float = 0.0,
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        require_choice("cov_resid", cov_resid, ["full", "diagonal"])
        require_choice("cov_re", cov_re, ["full", "blocks"])
        require_choice("association", association, ["deviation", "mean"])
        require_choice("missing", missing, ["drop", "raise"])
        require_number("origin", origin)
        if not isinstance(time, str) or not isinstance(id, str | None):
            raise FormulaError("time= and id= take the names of columns.")
        requests = [
            Request(name, part._parsed, part._options, _first_table(part.data, data), part._scope)
            for name, part in listed_parts(Marker, markers)
        ]
        requests += [
            Request(name, part._parsed, part._options, _first_table(part.data, event_data, data), part._scope)
            for name, part in listed_parts(Event, events)
        ]
        options = ModelOptions(time, id_column(requests, id), float(origin), missing, cov_resid, cov_re, association)
        with serial_blas():
            sources = open_sources(requests, options)
            readers = plan_readers(requests, sources)
            self._reading = read_cohort(readers, sources, weights)
            cohorts, scopes = Shards([self._reading.cohort], default_threads()), [request.scope for request in requests]
            self._design = build_design(readers, cohorts, scopes, available_memory())
        self._layout = lay_out_parameters(self._design.blueprint)

    def __repr__(self) -> str:
        return f"<JointModel of {', '.join(self._reading.n_dropped)}: {len(self._reading.cohort):,} subjects>"

    @cached_property
    def design(self) -> dict[str, PartDesign]:
        """For each part, its ``fixed`` and ``random`` design as sparse arrays, with their names."""
        return part_designs(self._design.blueprint.specs, self._reading)

    def _start_values(self, start: Any) -> dict[Key, float]:
        if not isinstance(start, JointResults):
            return {} if start is None else read_values(self._layout, "start", start)
        components = start.variance_components()["estimate"][~start._at_edge]
        return {
            key: value for values in (start.params, components) for key, value in zip(values.index, values, strict=True)
        }

    def _clusters(self, cov_type: str, groups: Any) -> np.ndarray | None:
        require_choice("cov_type", cov_type, ["nonrobust", "robust", "cluster"])
        if (groups is None) == (cov_type == "cluster"):
            raise FormulaError("cov_type='cluster' and groups= go together.")
        if groups is None:
            return None
        distinct, clusters = np.unique(
            values_by_subject(self._reading.by_subject, "groups", groups).codes, return_inverse=True
        )
        if len(distinct) < 2:
            raise DataError("groups= puts every subject in one cluster.")
        return clusters

    def fit(
        self,
        likelihood: str = "gva",
        solver: str = "auto",
        hessian: str | None = "auto",
        cov_type: str = "nonrobust",
        start: Any = None,
        fixed: Any = None,
        tol: float = 1e-6,
        max_iter: int = 1000,
        n_threads: int | None = None,
        progress: Any = "auto",
        *,
        groups: Any = None,
    ) -> JointResults:
        """Maximises the likelihood. Nothing needs tuning: starting values, scaling and quadrature are automatic.

        Parameters
        ----------
        likelihood : ``"gva"``, the Gaussian variational lower bound, or ``"exact"``.
        solver : ``"profiled"`` or ``"psqn"``, which find the same maximum. ``"auto"`` is the faster, ``"profiled"``.
        hessian : ``"analytic"`` (for the GVA), ``"richardson"``, or None for no standard errors.
        cov_type : ``"nonrobust"``, ``"robust"`` (the sandwich), or ``"cluster"`` with ``groups``.
        start : an earlier fit, or a dict from (submodel, term) to a value.
        fixed : a dict from (submodel, term) to the value at which to hold a coefficient or variance component.
        tol : the fit has converged when a Newton step would add less than this to the log-likelihood.
        max_iter : the most steps to take.
        n_threads : by default, all cores. The result does not depend on it.
        progress : True, False, or ``"auto"`` for a bar when a fit is long and someone is watching.
        groups : each subject's cluster: a column's name, or a dict or Series by id.
        """
        settings = Settings.from_options(
            likelihood, solver, hessian, tol, max_iter, self._design.blueprint.specs.has_densities
        )
        require_count("n_threads", 1 if n_threads is None else n_threads, 1)
        clusters, layout = self._clusters(cov_type, groups), self._layout
        if hessian is None and cov_type != "nonrobust":
            raise FormulaError(f"cov_type={cov_type!r} needs a Hessian.")
        held = {} if fixed is None else read_values(layout, "fixed", fixed)
        given = self._start_values(start) | held
        problem = Problem(
            self._design,
            layout,
            holding_all(layout, held),
            settings,
            n_threads or default_threads(),
            clusters,
        )
        with serial_blas(), Progress(progress, "Fitting") as bar:
            objective = problem.objective()
            theta = with_values(layout, default_start(objective), given) if given else default_start(objective)
            maximum = maximise(objective, problem.constraints, theta, settings, bar.on_step)
            covariance = maximum.covariance
            if covariance is not None and cov_type != "nonrobust":
                covariance = sandwich(objective, maximum.theta, covariance, clusters)
        n_clusters = None if clusters is None else int(clusters.max()) + 1
        overview = overview_of(
            self._design.blueprint,
            self._reading.n_dropped,
            dict(zip(dict(layout.penalties), maximum.degrees_removed, strict=True)),
        )
        estimates = Estimates(
            self._design.blueprint,
            layout,
            maximum,
            covariance,
            cov_type,
            n_clusters,
            likelihood,
            settings.solver,
            held,
            overview,
        )
        results = JointResults(estimates, problem, self._reading)
        for message, category in results._troubles():
            warn(message, category)
        return results
