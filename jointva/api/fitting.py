"""The stages of `JointModel.fit`, in the order in which it takes them."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias, TypedDict, cast, get_args

import numpy as np

from ..aliases import (
    BySubject,
    CovarianceType,
    DaskClient,
    FilePath,
    HessianMethod,
    Integer,
    LikelihoodOption,
    Number,
    ParameterValues,
    ProgressOption,
    Solver,
)
from ..errors import DataError, FormulaError, require_choice
from ..estimation.checkpoint import Checkpoint
from ..estimation.maximum import Maximum
from ..estimation.prepared import PreparedModel
from ..estimation.problem import FitProblem
from ..fitted.fingerprint import fingerprint
from ..kernels.threads import serial_blas
from ..parameters.layout import ParameterLayout
from ..parameters.names import Key
from ..parameters.user_values import read_values
from ..report.progress import Progress
from .results import JointResults, fitted_model_of

StartValues: TypeAlias = JointResults | ParameterValues
"""Where a fit starts: an earlier fit, or values by key."""


class FitKeywords(TypedDict, total=False):
    """The keywords that `cross_validate` passes on to `JointModel.fit`."""

    likelihood: LikelihoodOption
    solver: Solver
    hessian: HessianMethod | None
    cov_type: CovarianceType
    start: StartValues | None
    fixed: ParameterValues | None
    tol: Number
    max_iter: Integer
    n_threads: Integer | None
    progress: ProgressOption
    client: DaskClient | None
    groups: BySubject | None
    checkpoint: FilePath | None


class _NotGiven(str):
    """An option's default, which equals the text but can be told by identity from the same text given by the user."""


DEFAULT_COV_TYPE = cast(CovarianceType, _NotGiven("nonrobust"))


def covariance_options(
    cov_type: CovarianceType, groups: BySubject | None, hessian: HessianMethod | None, cluster: str | None
) -> tuple[CovarianceType, BySubject | None]:
    """Returns the kind of standard errors and their groups, and refuses options that do not go together.

    ``cluster`` is the column of the formulas' cluster() term, or None. The options may repeat it, but not overrule it.
    """
    require_choice("cov_type", cov_type, get_args(CovarianceType))
    if cluster is not None:
        has_other_type = cov_type is not DEFAULT_COV_TYPE and cov_type != "cluster"
        has_other_groups = groups is not None and not (isinstance(groups, str) and groups == cluster)
        if has_other_type or has_other_groups:
            option = f"cov_type={cov_type!r}" if has_other_type else "groups="
            raise FormulaError(
                f"{option} contradicts the formula's cluster({cluster}), which means cov_type='cluster', "
                f"groups={cluster!r}. Leave out the one that you do not mean."
            )
        return "cluster", cluster

    if (groups is not None) != (cov_type == "cluster"):
        raise FormulaError(
            "cov_type='cluster' and groups= go together. Give both; or for a sandwich by subject, cov_type='robust' "
            "alone."
        )
    if hessian is None and cov_type != "nonrobust":
        raise FormulaError(f"cov_type={cov_type!r} needs a Hessian. Leave out hessian=None.")
    return cast(CovarianceType, str(cov_type)), groups


def clusters_of_term(prepared: PreparedModel, column: str) -> np.ndarray:
    """Returns each subject's cluster under a formula's cluster() term."""
    try:
        return prepared.clusters(column)
    except DataError as error:
        raise DataError(f"cluster({column}) stands for groups={column!r}, and {error}") from None


def open_checkpoint(prepared: PreparedModel, path: FilePath | None) -> Checkpoint | None:
    """Opens the file of ``checkpoint=``. If it exists already, it must be of this model and these data."""
    if path is None:
        return None
    return Checkpoint(path, prepared.layout, fingerprint(prepared.design).digests)


def starting_values(
    layout: ParameterLayout, start: StartValues | None, checkpoint: Checkpoint | None, fixed: dict[Key, float]
) -> dict[Key, float]:
    """Collects the values to start from. A checkpoint overrides ``start=``, and ``fixed=`` overrides both."""
    if start is None:
        values = {}
    elif isinstance(start, JointResults):
        values = _estimates_of(start)
    else:
        values = read_values(layout, "start", start)

    if checkpoint is not None:
        values = values | checkpoint.values
    return values | fixed


def _estimates_of(fit: JointResults) -> dict[Key, float]:
    """Returns an earlier fit's coefficients, and those of its variance components that lie inside their range."""
    is_interior = ~fitted_model_of(fit).on_boundary
    components = fit.variance_components()["estimate"][is_interior]
    return dict(fit.params.items()) | dict(components.items())


def estimate(
    problem: FitProblem,
    prepared: PreparedModel,
    start: dict[Key, float],
    cov_type: CovarianceType,
    checkpoint: Checkpoint | None,
    progress: ProgressOption,
    client: DaskClient | None,
) -> tuple[Maximum, np.ndarray | None]:
    """Maximises the likelihood. Returns the maximum, and theta's covariance of the kind that ``cov_type`` names."""
    is_robust = cov_type != "nonrobust"
    with serial_blas(), Progress(progress, "Fitting") as bar:
        return _spread_over_workers(problem, prepared, client).solve(start, is_robust, bar.on_step, checkpoint)


def _spread_over_workers(problem: FitProblem, prepared: PreparedModel, client: DaskClient | None) -> FitProblem:
    """Returns the problem to maximise, which has its subjects on the client's workers if there is a client.

    Tables that are held in this process go to the workers for the fit alone. Everything after it is computed here.
    """
    local_data = prepared.checked_data  # None for Dask DataFrames, which are on the workers already
    if problem.settings.solver == "psqn" and (client is not None or local_data is None):
        raise FormulaError(
            "solver='psqn' keeps a matrix for each subject here, so it cannot use a cluster. Leave out solver=."
        )
    if problem.settings.solver == "psqn" and problem.design.info.specs.sums_over_paths:
        raise FormulaError(
            "solver='psqn' holds one Gaussian for each subject, and this model needs one for each time at which their "
            "interval-censored event may have happened. Leave out solver=."
        )
    if problem.settings.solver == "psqn" and problem.layout.with_sigma:
        raise FormulaError(
            "solver='psqn' holds one Gaussian for each subject under a constant residual variance, so it cannot fit a "
            "marker with sigma=. Leave out solver=."
        )
    if client is None or local_data is None:
        return problem

    from ..cluster.tasks import scattered_design  # Dask is optional

    return replace(problem, design=scattered_design(client, problem.design.info, local_data.cohort))
