"""A joint model: its description, its checked design, and its fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from .data.reading import Request, id_column
from .data.source import ModelOptions
from .data.tables import is_dask_table
from .design.matrices import PartDesign, part_designs
from .errors import FormulaError, JointVAError, require_choice, require_count, require_number, warn
from .estimation.checkpoint import Checkpoint
from .estimation.fit import maximise
from .estimation.layout import Key, Layout
from .estimation.problem import Problem
from .estimation.settings import Settings
from .estimation.start import starting_point
from .estimation.user_values import holding_all, read_values
from .inference.likelihood_ratio import fingerprint
from .inference.sandwich import sandwich
from .kernels.threads import serial_blas
from .parts import Event, Marker, listed_parts
from .prepared import Prepared, prepare_here, prepare_on_workers
from .report.overview import overview_of
from .report.progress import Progress
from .results import Estimates, JointResults


def _start_values(layout: Layout, start: Any) -> dict[Key, float]:
    if not isinstance(start, JointResults):
        return {} if start is None else read_values(layout, "start", start)
    components = start.variance_components()["estimate"][~start._at_edge]
    return {
        key: value for values in (start.params, components) for key, value in zip(values.index, values, strict=True)
    }


def _check_covariance(cov_type: str, groups: Any, hessian: str | None) -> None:
    require_choice("cov_type", cov_type, ["nonrobust", "robust", "cluster"])
    if (groups is None) == (cov_type == "cluster"):
        raise FormulaError("cov_type='cluster' and groups= go together.")
    if hessian is None and cov_type != "nonrobust":
        raise FormulaError(f"cov_type={cov_type!r} needs a Hessian.")


def _on_workers(problem: Problem, prepared: Prepared, client: Any) -> Problem:
    """The problem that the fit itself solves. Tables that are held here serve for everything after it."""
    if problem.settings.solver == "psqn" and (client is not None or prepared.reading is None):
        raise FormulaError("solver='psqn' keeps a matrix for each subject here, so it cannot use a cluster.")
    if client is None or prepared.reading is None:
        return problem
    from .cluster.tasks import scattered_design

    return replace(problem, design=scattered_design(client, problem.design.blueprint, prepared.reading.cohort))


def _first_table(*tables: Any) -> Any:
    return next((table for table in tables if table is not None), None)


class JointModel:
    """A joint model of markers and events. The tables are never changed.

    They are checked when the model is made; Dask DataFrames, when it is fitted.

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
        The default is ``"deviation"``, with a warning where that makes a covariate's coefficient mislead.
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
        association: str | None = None,
        origin: float = 0.0,
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        require_choice("cov_resid", cov_resid, ["full", "diagonal"])
        require_choice("cov_re", cov_re, ["full", "blocks"])
        association_is_default = association is None
        association = "deviation" if association is None else association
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
        self._formulas = [request.formula.text for request in requests]
        is_spread = any(is_dask_table(request.data) for request in requests)
        self._deferred = (requests, options, weights) if is_spread else None
        self._prepared = None if is_spread else prepare_here(requests, options, weights, association_is_default)
        self._association_is_default = association_is_default

    def __repr__(self) -> str:
        if self._prepared is None:
            return f"<JointModel of Dask DataFrames: {'; '.join(self._formulas)}>"
        blueprint = self._prepared.design.blueprint
        return f"<JointModel of {', '.join(blueprint.specs.names)}: {blueprint.census.n_subjects:,} subjects>"

    @cached_property
    def design(self) -> dict[str, PartDesign]:
        """For each part, its ``fixed`` and ``random`` design as sparse arrays, with their names."""
        if self._prepared is None or self._prepared.reading is None:
            raise JointVAError("The design of Dask DataFrames stays on the workers. Inspect that of a pandas sample.")
        return part_designs(self._prepared.design.blueprint.specs, self._prepared.reading)

    def fit(
        self,
        likelihood: str = "auto",
        solver: str = "auto",
        hessian: str | None = "auto",
        cov_type: str = "nonrobust",
        start: Any = None,
        fixed: Any = None,
        tol: float = 1e-6,
        max_iter: int = 1000,
        n_threads: int | None = None,
        progress: Any = "auto",
        client: Any = None,
        *,
        groups: Any = None,
        checkpoint: Any = None,
    ) -> JointResults:
        """Maximises the likelihood. Nothing needs tuning: starting values, scaling and quadrature are automatic.

        Parameters
        ----------
        likelihood : ``"gva"``, the Gaussian variational lower bound; ``"exact"``; or ``"auto"``, which keeps the bound
            unless maximum likelihood would move a parameter by more than a quarter of its standard error.
        solver : ``"profiled"`` or ``"psqn"``, which find the same maximum. ``"auto"`` is the faster, ``"profiled"``.
        hessian : ``"analytic"`` (for the bound, and corrected if ``"auto"`` leaves it), ``"richardson"``, or None for
            no standard errors.
        cov_type : ``"nonrobust"``, ``"robust"`` (the sandwich), or ``"cluster"`` with ``groups``.
        start : an earlier fit, or a dict from (submodel, term) to a value.
        fixed : a dict from (submodel, term) to the value at which to hold a coefficient or variance component.
        tol : the fit has converged when a Newton step would add less than this to the log-likelihood.
        max_iter : the most steps to take. More than 1000 also raises the work after which a fit is given up.
        n_threads : by default, all cores. The result does not depend on it.
        progress : True, False, or ``"auto"`` for a bar when a fit is long and someone is watching.
        client : a ``dask.distributed.Client``, whose workers then hold the subjects.
        groups : each subject's cluster: a column's name, or a dict or Series by id.
        checkpoint : a file that is kept up to date as the fit goes on. If it exists, the fit resumes from it.
        """
        require_count("n_threads", 1 if n_threads is None else n_threads, 1)
        _check_covariance(cov_type, groups, hessian)
        prepared = self._prepared
        if self._deferred is not None:
            prepared = prepare_on_workers(*self._deferred, groups, client, self._association_is_default)
        assert prepared is not None
        blueprint, layout = prepared.design.blueprint, prepared.layout
        settings = Settings.from_options(likelihood, solver, hessian, tol, max_iter, blueprint.specs.has_densities)
        clusters = None if groups is None else prepared.clusters(groups)
        held = {} if fixed is None else read_values(layout, "fixed", fixed)
        kept = None if checkpoint is None else Checkpoint(checkpoint, layout, fingerprint(prepared.design).digests)
        given = _start_values(layout, start) | ({} if kept is None else kept.values) | held
        problem = Problem(prepared.design, layout, holding_all(layout, held), settings, n_threads, clusters)
        with serial_blas(), Progress(progress, "Fitting") as bar:
            objective = _on_workers(problem, prepared, client).objective()
            theta = starting_point(objective, given)
            maximum = maximise(
                objective, problem.constraints, theta, settings, bar.on_step, kept, cov_type == "nonrobust"
            )
            covariance = maximum.covariance
            if covariance is not None and cov_type != "nonrobust":
                covariance = sandwich(objective, maximum.theta, covariance, clusters)
        n_clusters = None if clusters is None else int(clusters.max()) + 1
        removed = dict(zip(dict(layout.penalties), maximum.degrees_removed, strict=True))
        overview = overview_of(blueprint, prepared.n_dropped, removed)
        estimates = Estimates(
            blueprint, layout, maximum, covariance, cov_type, n_clusters, likelihood, settings.solver, held, overview
        )
        results = JointResults(estimates, problem, prepared.reading)
        for message, category in results._troubles():
            warn(message, category)
        return results
