"""A joint model: its description, its checked design, and its fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from ..data.reading import id_column
from ..data.source import ModelOptions
from ..data.tables import is_dask_table
from ..design.matrices import PartDesign, part_designs
from ..errors import FormulaError, JointVAError, require_choice, require_count, require_number, warn
from ..estimation.checkpoint import Checkpoint
from ..estimation.fit import maximise
from ..estimation.prepared import PreparedModel, prepare_here, prepare_on_workers
from ..estimation.problem import FitProblem
from ..estimation.sandwich import sandwich
from ..estimation.settings import FitSettings
from ..estimation.start import starting_point
from ..fitted.fingerprint import fingerprint
from ..fitted.model import FittedModel
from ..fitted.overview import overview_of
from ..kernels.threads import serial_blas
from ..parameters.layout import ParameterLayout
from ..parameters.names import Key
from ..parameters.user_values import constraints_for_fixed, read_values
from ..report.notes import troubles
from ..report.progress import Progress
from .parts import Event, Marker, define_parts
from .results import JointResults, fitted_model_of


def _start_values(layout: ParameterLayout, start: Any) -> dict[Key, float]:
    if not isinstance(start, JointResults):
        return {} if start is None else read_values(layout, "start", start)
    components = start.variance_components()["estimate"][~fitted_model_of(start).on_boundary]
    return {
        key: value for values in (start.params, components) for key, value in zip(values.index, values, strict=True)
    }


def _check_covariance(cov_type: str, groups: Any, hessian: str | None) -> None:
    require_choice("cov_type", cov_type, ["nonrobust", "robust", "cluster"])
    if (groups is None) == (cov_type == "cluster"):
        raise FormulaError("cov_type='cluster' and groups= go together.")
    if hessian is None and cov_type != "nonrobust":
        raise FormulaError(f"cov_type={cov_type!r} needs a Hessian.")


def _on_workers(problem: FitProblem, prepared: PreparedModel, client: Any) -> FitProblem:
    """The problem that the fit itself solves. Tables that are held here serve for everything after it."""
    if problem.settings.solver == "psqn" and (client is not None or prepared.checked_data is None):
        raise FormulaError("solver='psqn' keeps a matrix for each subject here, so it cannot use a cluster.")
    if client is None or prepared.checked_data is None:
        return problem
    from ..cluster.tasks import scattered_design

    return replace(problem, design=scattered_design(client, problem.design.info, prepared.checked_data.cohort))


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
        definitions = [*define_parts(Marker, markers, data), *define_parts(Event, events, event_data, data)]
        options = ModelOptions(time, id_column(definitions, id), float(origin), missing, cov_resid, cov_re, association)
        self._formulas = [definition.formula.text for definition in definitions]
        is_spread = any(is_dask_table(definition.data) for definition in definitions)
        self._deferred = (definitions, options, weights) if is_spread else None
        self._prepared = None if is_spread else prepare_here(definitions, options, weights, association_is_default)
        self._association_is_default = association_is_default

    def __repr__(self) -> str:
        if self._prepared is None:
            return f"<JointModel of Dask DataFrames: {'; '.join(self._formulas)}>"
        design_info = self._prepared.design.info
        return f"<JointModel of {', '.join(design_info.specs.names)}: {design_info.data_summary.n_subjects:,} subjects>"

    @cached_property
    def design(self) -> dict[str, PartDesign]:
        """For each part, its ``fixed`` and ``random`` design as sparse arrays, with their names."""
        if self._prepared is None or self._prepared.checked_data is None:
            raise JointVAError("The design of Dask DataFrames stays on the workers. Inspect that of a pandas sample.")
        return part_designs(self._prepared.design.info.specs, self._prepared.checked_data)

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
        design_info, layout = prepared.design.info, prepared.layout
        settings = FitSettings.from_options(likelihood, solver, hessian, tol, max_iter, design_info.specs.has_densities)
        clusters = None if groups is None else prepared.clusters(groups)
        held = {} if fixed is None else read_values(layout, "fixed", fixed)
        kept = None if checkpoint is None else Checkpoint(checkpoint, layout, fingerprint(prepared.design).digests)
        given = _start_values(layout, start) | ({} if kept is None else kept.values) | held
        problem = FitProblem(
            prepared.design, layout, constraints_for_fixed(layout, held), settings, n_threads, clusters
        )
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
        overview = overview_of(design_info, prepared.n_dropped, removed)
        fitted = FittedModel(
            design_info=design_info,
            layout=layout,
            maximum=maximum,
            covariance=covariance,
            cov_type=cov_type,
            n_clusters=n_clusters,
            requested_likelihood=likelihood,
            solver=settings.solver,
            fixed=held,
            overview=overview,
            problem=problem,
            checked_data=prepared.checked_data,
        )
        for message, category in troubles(fitted):
            warn(message, category)
        return JointResults(fitted)
