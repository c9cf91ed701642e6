"""`JointModel`: a model's description, its checked design, and its fit."""

from __future__ import annotations

from functools import cached_property
from typing import cast, get_args

from ..aliases import (
    Association,
    BySubject,
    CovarianceType,
    DaskClient,
    FilePath,
    HessianMethod,
    Integer,
    LikelihoodOption,
    MissingRule,
    Number,
    ParameterValues,
    ProgressOption,
    RandomStructure,
    ResidualStructure,
    Solver,
    Table,
)
from ..data.definitions import is_event
from ..data.reading import id_column
from ..data.source import ModelOptions
from ..data.tables import is_dask_table
from ..design.matrices import PartDesign, part_designs
from ..errors import JointVAError, require_choice, require_count, require_number, warn
from ..estimation.prepared import PreparedModel, prepare_here, prepare_on_workers
from ..estimation.problem import FitProblem
from ..estimation.settings import FitSettings
from ..fitted.recording import record_fit
from ..formula.parts import one_cluster_column
from ..parameters.user_values import constraints_for_fixed, read_values
from ..report.notes import fit_warnings
from .fitting import (
    DEFAULT_COV_TYPE,
    StartValues,
    clusters_of_term,
    covariance_options,
    estimate,
    open_checkpoint,
    starting_values,
)
from .parts import Event, Events, Marker, Markers, check_column_names, define_parts, resolve_association
from .results import JointResults


class JointModel:
    """A joint model of repeated measurements (markers) and times to events.

    Each marker has a mixed model and each event a hazard model, and they are linked by the subject's random effects.
    The tables are checked when the model is made; Dask DataFrames, when it is fitted. They are never changed.

    Parameters
    ----------
    markers : str, Marker, list or dict, optional
        An lme4 formula or a `Marker`; or a list of them, or a dict of them by name. Without a dict, a marker is named
        after the column of its response.
    events : str, Event, list or dict, optional
        A survival formula or an `Event`; or a list of them, or a dict of them by name. Without a dict, an event is
        named after the column of its status, so competing events that share that column need a dict. A model needs
        markers, events or both.
    data : table, optional
        The table of every marker or event that is given no other: a pandas, polars or Dask DataFrame, a pyarrow Table,
        or a dict of columns. One long table can serve all, with a row for each visit and the outcome repeated.
    event_data : table, optional
        The table of every event that is given no other, with a row for each subject or with start-stop rows. A
        covariate that has one value for each subject need only be in one of the model's tables.
    time : str
        The column of the visits' times. In an event's formula, this name is the running time.
    id : str, optional
        The column that identifies the subjects. By default it is the name after ``|`` in the formulas.
    cov_resid : {"full", "diagonal"}, default "full"
        Whether the errors of Gaussian markers at one visit correlate, or are independent.
    cov_re : {"full", "blocks"}, default "full"
        Whether the random effects of different markers correlate, or are independent.
    association : {"deviation", "mean"}, optional
        "deviation" links a hazard to the subject's deviation from the marker's mean curve, and "mean" to the whole
        fitted marker, as JMbayes2 does. The default is "deviation", with a warning where that makes a covariate's
        coefficient mislead. A non-linear association, such as ``I(value(m)^2)``, makes it "mean".
    origin : float, default 0
        The time from which hazards are integrated. The random effects describe those who are event-free then.
    weights : str, dict or Series, optional
        A weight for each subject: a column's name, or a dict or Series by id. They count as frequencies, unless the fit
        has robust or clustered standard errors.
    missing : {"drop", "raise"}, default "drop"
        Whether a row with a missing covariate is left out with a warning, or refused.

    Raises
    ------
    FormulaError
        If a formula or an option is wrong.
    DataError
        If a table is absent or cannot be used, as with dates for times or an event that nobody has.

    Warns
    -----
    DataWarning
        If rows are left out, or the model may not mean what it seems to. The message says what to check.

    Examples
    --------
    Two markers, and two competing events:

    >>> import jointva as jv
    >>> jv.JointModel(
    ...     markers={
    ...         "bili": "log(serBilir) ~ ns(year, 2) + age + (year | id)",
    ...         "albumin": "albumin ~ year + (1 | id)",
    ...     },
    ...     events={
    ...         "death": "Surv(years, status == 'dead') ~ age + value(bili) + value(albumin)",
    ...         "transplant": "Surv(years, status == 'transplanted') ~ age + value(bili)",
    ...     },
    ...     data=jv.datasets.load_pbc2(),
    ...     time="year",
    ... )
    <JointModel of bili, albumin, death, transplant: 312 subjects>
    """

    def __init__(
        self,
        markers: Markers | None = None,
        events: Events | None = None,
        data: Table | None = None,
        event_data: Table | None = None,
        *,
        time: str,
        id: str | None = None,
        cov_resid: ResidualStructure = "full",
        cov_re: RandomStructure = "full",
        association: Association | None = None,
        origin: Number = 0.0,
        weights: BySubject | None = None,
        missing: MissingRule = "drop",
    ) -> None:
        require_choice("cov_resid", cov_resid, get_args(ResidualStructure))
        require_choice("cov_re", cov_re, get_args(RandomStructure))
        require_choice("missing", missing, get_args(MissingRule))
        require_number("origin", origin)
        check_column_names(time, id)

        definitions = define_parts(Marker, markers, data) + define_parts(Event, events, event_data, data)
        meaning = resolve_association(association, definitions)
        self._association_is_default = association is None
        options = ModelOptions(time, id_column(definitions, id), float(origin), missing, cov_resid, cov_re, meaning)
        self._formulas = [definition.formula.text for definition in definitions]
        event_formulas = [definition.formula for definition in definitions if is_event(definition)]
        self._cluster = one_cluster_column([formula.cluster for formula in event_formulas if formula.cluster])

        # Reading Dask DataFrames needs a client, so it is deferred to `fit`.
        has_dask_table = any(is_dask_table(definition.data) for definition in definitions)
        self._deferred = (definitions, options, weights) if has_dask_table else None
        self._prepared = None
        if not has_dask_table:
            self._prepared = prepare_here(definitions, options, weights, self._association_is_default)
            if self._cluster is not None:
                clusters_of_term(self._prepared, self._cluster)  # so that a fault in the column shows now

    def __repr__(self) -> str:
        if self._prepared is None:
            return f"<JointModel of Dask DataFrames: {'; '.join(self._formulas)}>"
        design_info = self._prepared.design.info
        return f"<JointModel of {', '.join(design_info.specs.names)}: {design_info.data_summary.n_subjects:,} subjects>"

    @cached_property
    def design(self) -> dict[str, PartDesign]:
        """The design matrices of the markers and events, for inspection.

        Returns
        -------
        dict of PartDesign
            By the marker's or event's name, its ``fixed`` and ``random`` design as sparse arrays, with their names.

        Raises
        ------
        JointVAError
            If a table is a Dask DataFrame.
        """
        if self._prepared is None or self._prepared.checked_data is None:
            raise JointVAError("The design of Dask DataFrames stays on the workers. Inspect that of a pandas sample.")
        return part_designs(self._prepared.design.info.specs, self._prepared.checked_data)

    def fit(
        self,
        likelihood: LikelihoodOption = "auto",
        solver: Solver = "auto",
        hessian: HessianMethod | None = "auto",
        cov_type: CovarianceType = DEFAULT_COV_TYPE,
        start: StartValues | None = None,
        fixed: ParameterValues | None = None,
        tol: Number = 1e-6,
        max_iter: Integer = 1000,
        n_threads: Integer | None = None,
        progress: ProgressOption = "auto",
        client: DaskClient | None = None,
        *,
        groups: BySubject | None = None,
        checkpoint: FilePath | None = None,
    ) -> JointResults:
        """Estimate the parameters by maximising the likelihood or its variational bound.

        Nothing needs tuning: starting values, scaling and quadrature are automatic. The first fit after installation
        compiles the numerical code, which later ones load from a cache.

        Parameters
        ----------
        likelihood : {"auto", "gva", "exact"}, default "auto"
            "gva" is the Gaussian variational lower bound, which is quick. "exact" integrates over the random effects by
            adaptive quadrature. "auto" keeps the bound unless maximum likelihood would move a parameter by more than a
            quarter of its standard error.
        solver : {"auto", "profiled", "psqn"}, default "auto"
            Both solvers find the same maximum. "auto" takes the faster, "profiled". "psqn" cannot use a Dask cluster.
        hessian : {"auto", "analytic", "richardson"} or None, default "auto"
            How the observed information is computed. "auto" takes the bound's analytic Hessian, and corrects it by
            differences of the gradient for the exact likelihood. "analytic" is the same, but is refused with
            ``likelihood="exact"``. "richardson" extrapolates differences, and serves as a check. None gives no
            standard errors.
        cov_type : {"nonrobust", "robust", "cluster"}, default "nonrobust"
            Standard errors from the observed information, from the sandwich by subject, or from the sandwich by the
            clusters in ``groups``. A term ``cluster(x)`` in an event's formula stands for ``cov_type="cluster",
            groups="x"``, and any other value of either is then refused.
        start : JointResults, dict or Series, optional
            An earlier fit, which may be of a smaller model; or starting values by key for any of the parameters. See
            "Parameter keys" in `JointResults`.
        fixed : dict or Series, optional
            By key, the values at which to hold coefficients or variance components.
        tol : float, default 1e-6
            The fit has converged when a Newton step would add less than this to the log-likelihood.
        max_iter : int, default 1000
            The most steps to take. More than 1000 also raises the amount of work after which a fit is given up.
        n_threads : int, optional
            The number of threads; by default one for each core. The result does not depend on it.
        progress : bool or "auto", default "auto"
            Whether to show a progress bar. "auto" shows one in a terminal or notebook once the fit has proved long.
        client : dask.distributed.Client, optional
            A client whose workers then hold the subjects. Dask DataFrames use the current client by default.
        groups : str, dict or Series, optional
            With ``cov_type="cluster"``, each subject's cluster: a column's name, or a dict or Series by id.
        checkpoint : str or path, optional
            A file that is kept up to date as the fit goes on. If it exists, the fit resumes from it.

        Returns
        -------
        JointResults
            The fit, also if it did not converge; its ``converged`` tells.

        Raises
        ------
        FormulaError
            If an option is wrong, two do not go together, or ``start`` or ``fixed`` has an unknown key or a value
            outside the parameter's range.
        DataError
            If ``groups`` does not give each subject one cluster, or gives all the same one.
        JointVAError
            If the checkpoint is damaged or is of another model, or Dask DataFrames have no client.

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge, found a rival maximum, or has an inaccurate integral.
        ApproximationWarning
            If the estimates are those of the bound, and maximum likelihood would give others.
        SingularFitWarning
            If a variance is estimated at zero, or some random effects are perfectly correlated.

        Examples
        --------
        >>> import jointva as jv
        >>> model = jv.JointModel(
        ...     markers={"bili": "log(serBilir) ~ year + (year | id)"},
        ...     events={"death": "Surv(years, status2) ~ age + value(bili)"},
        ...     data=jv.datasets.load_pbc2(),
        ...     time="year",
        ... )
        >>> fit = model.fit()
        >>> fit.converged, fit.likelihood
        (True, 'gva')

        Hold the association at 1, and start from the first fit:

        >>> restricted = model.fit(fixed={("death", "value(bili)"): 1.0}, start=fit)
        >>> round(fit.llf - restricted.llf)
        7
        """
        if n_threads is not None:
            require_count("n_threads", n_threads, 1)
            n_threads = int(n_threads)
        cov_type, groups = covariance_options(cov_type, groups, hessian, self._cluster)

        # Read the tables, and then the options that refer to them or to the parameters.
        prepared = self._prepare(groups, client)
        layout = prepared.layout
        settings = FitSettings.from_options(likelihood, solver, hessian, cast(float, tol), cast(int, max_iter))
        clusters = None
        if self._cluster is not None:
            clusters = clusters_of_term(prepared, self._cluster)
        elif groups is not None:
            clusters = prepared.clusters(groups)
        fixed_values = {} if fixed is None else read_values(layout, "fixed", fixed)
        checkpoint_file = open_checkpoint(prepared, checkpoint)
        start_values = starting_values(layout, start, checkpoint_file, fixed_values)

        # Set the problem and solve it.
        constraints = constraints_for_fixed(layout, fixed_values)
        problem = FitProblem(prepared.design, layout, constraints, settings, n_threads, clusters)
        maximum, covariance = estimate(problem, prepared, start_values, cov_type, checkpoint_file, progress, client)

        # Report it.
        fitted = record_fit(
            problem, maximum, covariance, cov_type, fixed_values, prepared.n_dropped, prepared.checked_data
        )
        for message, category in fit_warnings(fitted):
            warn(message, category)
        return JointResults(fitted)

    def _prepare(self, groups: BySubject | None, client: DaskClient | None) -> PreparedModel:
        """Returns the checked tables and their design. Dask DataFrames are read on the workers, anew for each fit."""
        if self._deferred is None:
            assert self._prepared is not None
            return self._prepared
        definitions, options, weights = self._deferred
        return prepare_on_workers(definitions, options, weights, groups, client, self._association_is_default)
