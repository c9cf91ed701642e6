"""The stages of `power` that read its arguments."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from pandas.api.types import is_list_like

from ..data.definitions import PartDefinition, is_marker
from ..errors import ConvergenceWarning, FormulaError, JointVAWarning, did_you_mean, require_choice, require_count, warn
from ..estimation.settings import FitSettings
from ..fitted.model import FittedModel
from ..simulation.analysis import Analysis
from ..simulation.from_formulas import DesignArguments
from ..simulation.power import StudyPlan
from .parts import Event, Marker, define_parts


def read_sizes(n: Any) -> list[int | None]:
    """Reads n=, which is one size or several. None stands for the number of the given subjects."""
    if n is None:
        return [None]
    sizes = list(n) if is_list_like(n) else [n]
    if not sizes:
        raise FormulaError("n= must have at least one size.")
    for size in sizes:
        require_count("n", size, 2)
    return [int(size) for size in sizes]


def refuse_with_fit(**arguments: object) -> None:
    """Refuses the arguments that describe a model, where a fit already does."""
    for option, argument in arguments.items():
        if argument is not None:
            raise FormulaError(
                f"{option}= belongs to the model, which the fit has settled. To change it, fit the pilot again. To "
                "analyse the studies by other formulas, use analysis=."
            )


def check_trials(trials: object, parts: Iterable[PartDefinition]) -> None:
    """Refuses trials= in a model without binomial markers, where it was probably meant as the number of studies."""
    if trials is not None and not any(is_marker(part) and part.options.family == "binomial" for part in parts):
        raise FormulaError("trials= is for a response cbind(successes, failures). The number of studies is n_sim=.")


def check_pilot(fit: FittedModel) -> None:
    """Warns of what makes a fit a doubtful guide to a new study."""
    if fit.maximum.failure is not None:
        warn(
            "The fit did not converge, so the studies are drawn from estimates that may be far off. Mend it first.",
            ConvergenceWarning,
        )
    if fit.n_clusters is not None and fit.n_clusters < fit.design_info.data_summary.n_subjects:
        warn_of_clusters()


def warn_of_clusters() -> None:
    """Warns that the simulation knows nothing of the clusters that the standard errors allow for."""
    warn(
        "The analysis has clusters, but the model has no effect of them, so the simulated subjects are independent. "
        "If the subjects of a cluster are in fact alike, the real power differs; with treatment given by cluster, it "
        "is lower.",
        JointVAWarning,
    )


def _read_changes(analysis: Any, parts: Mapping[str, PartDefinition]) -> dict[str, PartDefinition | None]:
    """Reads analysis=, and returns by name the definitions that replace the simulated ones."""
    if not isinstance(analysis, Mapping | None):
        raise FormulaError("analysis= takes a dict from the name of a marker or an event to its formula, or to None.")
    changes: dict[str, PartDefinition | None] = {}
    for name, change in (analysis or {}).items():
        if name not in parts:
            raise FormulaError(f"In analysis=, {name!r} is no marker or event of the model.{did_you_mean(name, parts)}")
        kind: Any = Marker if parts[name].kind == "marker" else Event
        changes[name] = None if change is None else define_parts(kind, {name: change})[0]
    if all(name in changes and changes[name] is None for name in parts):
        raise FormulaError("analysis= leaves out every marker and event.")
    return changes


def _read_cov_type(cov_type: str | None, fit: FittedModel | None, arguments: DesignArguments) -> str:
    """Returns the kind of standard errors. Only a sandwich is valid under sampling weights."""
    require_choice("cov_type", cov_type, [None, "nonrobust", "robust"])
    fit_is_robust = fit is not None and fit.cov_type != "nonrobust"
    has_weights = arguments.weights is not None
    if fit is not None and fit_is_robust and arguments.covariates is None:
        has_weights = bool((fit.require_problem().design.weights != 1).any())
    if has_weights and cov_type == "nonrobust":
        raise FormulaError("Sampling weights need cov_type='robust', or the test would reject too often.")
    return cov_type or ("robust" if has_weights or fit_is_robust else "nonrobust")


def plan_analysis(
    plan: StudyPlan,
    fit: FittedModel | None,
    analysis: Any,
    likelihood: str | None,
    cov_type: str | None,
    arguments: DesignArguments,
    n_threads: int | None,
) -> Analysis:
    """Returns how the studies are to be analysed. By default that is as the pilot was, with its fixed parameters."""
    changes = _read_changes(analysis, plan.parts)
    if likelihood is None:
        likelihood = "auto" if fit is None else fit.requested_likelihood
    require_choice("likelihood", likelihood, ["auto", "gva", "exact"])
    fixed = {} if fit is None else fit.fixed
    return Analysis(
        truth=plan.parameters,
        markers={name: change for name, change in changes.items() if plan.parts[name].kind == "marker"},
        events={name: change for name, change in changes.items() if plan.parts[name].kind == "event"},
        settings=FitSettings(likelihood),
        cov_type=_read_cov_type(cov_type, fit, arguments),
        fixed={(part, term): value for (part, term), value in fixed.items() if part not in changes},
        n_threads=n_threads,
    )
