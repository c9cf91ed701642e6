"""What a fit warns of, and repeats at the foot of its summary."""

import numpy as np

from ..errors import ApproximationWarning, ConvergenceWarning, JointVAWarning, SingularFitWarning
from ..estimation.bound_check import BoundCheck
from ..estimation.fit import Maximum
from ..fitted.model import FittedModel
from ..parameters.diagnosis import ADVICE_ON_ENTRY

_FEW_CLUSTERS = 20
_INCREDIBLE_SELECTION = 1e-4  # a probability of surviving to entry
_CLOSE = 1.92  # a maximum within this of the highest lies inside the 95% profile intervals


def _shift(check: BoundCheck) -> str:
    if not np.isfinite(check.shift):
        return "the estimates by an amount that could not be measured"
    moved = ", ".join(f"{term} of {part!r}" for part, term in check.moved) or "the estimates"
    return f"{moved}; the farthest by about {check.shift:.2g} standard errors or more"


def _on_loose_bound(check: BoundCheck) -> str:
    finding = f"The variational bound is loose here: maximum likelihood would move {_shift(check)}."
    if check.obstacle is None:
        return f"{finding} Fit with likelihood='exact', or with the default, likelihood='auto'."
    return (
        f"{finding} These are still the bound's estimates, and their intervals may be too narrow. The exact likelihood "
        f"was given up, as {check.obstacle}. Simplify the random effects, or insist on it with likelihood='exact'."
    )


def troubles(fit: FittedModel) -> list[tuple[str, type[JointVAWarning]]]:
    """The warnings that a fit deserves, each with its category."""
    maximum = fit.maximum
    found: list[tuple[str, type[JointVAWarning]]] = []
    if maximum.failure is not None:
        message = f"The fit did not converge: {maximum.failure}. Do not rely on those estimates or their errors."
        found.append((message, ConvergenceWarning))
    elif maximum.survival_to_entry < _INCREDIBLE_SELECTION:
        message = (
            "The estimates are not credible: by them, a subject's chance of surviving to entry is about "
            f"{maximum.survival_to_entry:.0e}. {ADVICE_ON_ENTRY}."
        )
        found.append((message, ConvergenceWarning))
    if maximum.is_bound and maximum.bound_check is not None and not maximum.bound_check.is_sound:
        found.append((_on_loose_bound(maximum.bound_check), ApproximationWarning))
    accuracy = maximum.accuracy
    if maximum.failure is None and not accuracy.is_accurate:
        where = "the random effects" if accuracy.time_is_accurate else "time (does the hazard jump or blow up?)"
        found.append(
            (
                f"The integral over {where} is less accurate than intended: llf may be off by {accuracy.error:.2g}.",
                ConvergenceWarning,
            )
        )
    if maximum.rival_gap is not None and maximum.rival_gap < _CLOSE:
        message = (
            f"The likelihood has another maximum, only {abs(maximum.rival_gap):.2g} lower, with quite different "
            "associations. They are weakly identified, and their Wald intervals are too narrow."
        )
        found.append((message, ConvergenceWarning))
    if fit.is_singular:
        edges = [component.key for component, edge in zip(fit.layout.components, fit.on_boundary, strict=True) if edge]
        named = [key for key in edges if key[1].startswith("sd")] or edges
        cause = ", ".join(f"{term} of {part!r}" for part, term in named[:6])
        cause = (
            f"at the edge of its range is {cause}"
            if named
            else "some random effects are a linear function of the others"
        )
        found.append(
            (
                f"The fit is singular: {cause}. The coefficients and their errors hold; a simpler model may "
                "fit as well.",
                SingularFitWarning,
            )
        )
    return found


def on_likelihood(maximum: Maximum, asked_for: str) -> list[str]:
    """Why the estimates maximise the bound or the exact likelihood. A loose bound has its warning instead."""
    check = maximum.bound_check
    if check is None or (maximum.is_bound and not check.is_sound):
        return []
    if not maximum.is_bound:
        return [f"The exact likelihood is used, since from the variational bound's estimates it moves {_shift(check)}."]
    note = (
        "The variational bound is sound here: maximum likelihood would move no estimate by more than about "
        f"{max(check.shift, 0.01):.2f} standard errors."
    )
    if asked_for == "auto":
        note += f" AIC and BIC use the log-likelihood, which is about {check.log_likelihood:.2f}."
    return [note]


def on_clusters(n_clusters: int | None) -> list[str]:
    if n_clusters is None or n_clusters >= _FEW_CLUSTERS:
        return []
    return [f"Warning: standard errors from only {n_clusters} clusters are unreliable, and tend to be too small."]


def on_quadrature(maximum: Maximum) -> list[str]:
    accuracy = maximum.accuracy
    rules = [
        f"{choice} {use}"
        for choice, use in ((accuracy.main, "for the likelihood"), (accuracy.entry, "for entry"))
        if not choice.is_bound
    ]
    return (
        [f"Adaptive quadrature: {' and '.join(rules)}; estimated error in llf {accuracy.error:.1g}."] if rules else []
    )
