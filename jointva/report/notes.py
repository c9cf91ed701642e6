"""Words the warnings that a fit gives, and the notes at the foot of its summary, which repeat them."""

import numpy as np

from ..errors import ApproximationWarning, ConvergenceWarning, JointVAWarning, SingularFitWarning, warn
from ..estimation.bound_check import BoundCheck
from ..estimation.maximum import Maximum
from ..fitted.early_hazard import power_at_origin
from ..fitted.model import FittedModel
from ..parameters.diagnosis import ADVICE_ON_ENTRY

MIN_RELIABLE_CLUSTERS = 20
_MIN_CREDIBLE_SURVIVAL_TO_ENTRY = 1e-4
_LEAST_CREDIBLE_POWER = -0.9  # of time, in a hazard near the origin. At -1 its integral is infinite.
# Another maximum within this of the highest, in log-likelihood, lies inside the 95% profile intervals.
_CLOSE_RIVAL_GAP = 1.92
_MAX_NAMED_COMPONENTS = 6


def fit_warnings(fit: FittedModel) -> list[tuple[str, type[JointVAWarning]]]:
    """Returns the warnings that a fit deserves, each as its message and its category."""
    maximum = fit.maximum
    possible: list[tuple[str | None, type[JointVAWarning]]] = [
        (_convergence_message(maximum), ConvergenceWarning),
        (_infinite_hazard_message(fit), ConvergenceWarning),
        (_loose_bound_message(maximum), ApproximationWarning),
        (_inaccurate_integral_message(fit), ConvergenceWarning),
        (_rival_maximum_message(maximum), ConvergenceWarning),
        (_singular_fit_message(fit), SingularFitWarning),
    ]
    return [(message, category) for message, category in possible if message is not None]


def warn_if_unconverged(fit: FittedModel) -> None:
    """Repeats the fit's warning beside a table of effects, which may be read far from the summary."""
    message = _convergence_message(fit.maximum) or _infinite_hazard_message(fit)
    if message is not None:
        warn(message, ConvergenceWarning)


def _convergence_message(maximum: Maximum) -> str | None:
    """Says so if the fit did not converge, or converged to estimates by which hardly anyone survives to entry."""
    if maximum.failure is not None:
        return f"The fit did not converge: {maximum.failure}. Do not rely on those estimates or their errors."
    if maximum.survival_to_entry < _MIN_CREDIBLE_SURVIVAL_TO_ENTRY:
        return (
            "The estimates are not credible: by them, a subject's chance of surviving to entry is about "
            f"{maximum.survival_to_entry:.0e}. {ADVICE_ON_ENTRY}."
        )
    return None


def _infinite_hazard_message(fit: FittedModel) -> str | None:
    """Says so if survival to entry is conditioned on under a hazard that cannot be integrated from the origin."""
    if fit.maximum.accuracy.entry.is_bound:  # there is no entry term
        return None
    specs = fit.specs
    for position, (event, summary) in enumerate(zip(specs.events, fit.design_info.data_summary.events, strict=True)):
        options = event.reader.options
        if options.recurrent or not options.delayed_entry or not summary.n_late_entries:
            continue
        power = power_at_origin(event, fit.parameters.gamma(position), event.clock_range[0])
        if power < _LEAST_CREDIBLE_POWER:
            return (
                f"The estimates are not credible: near the origin, the hazard of {event.name!r} is the time to the "
                f"power {power:.2f}. At -1 or less its integral is infinite, so nobody would survive to entry. Too few "
                "subjects enter early to show its shape there. Use a baseline that is bounded, such as "
                "Event(..., baseline='gompertz') or the default spline, without a term in the log of time."
            )
    return None


def _describe_shift(check: BoundCheck) -> str:
    """Says which parameters maximum likelihood moves from the bound's estimates, and how far. It follows "moves"."""
    if not np.isfinite(check.shift):
        return "the estimates by an amount that could not be measured"
    moved = ", ".join(f"{term} of {part!r}" for part, term in check.moved) or "the estimates"
    return f"{moved}; the farthest by about {check.shift:.2g} standard errors or more"


def _loose_bound_message(maximum: Maximum) -> str | None:
    """Says so if the estimates are the bound's although it is loose, and what the user can do."""
    check = maximum.bound_check
    if not maximum.is_bound or check is None or check.is_sound:
        return None

    finding = f"The variational bound is loose here: maximum likelihood would move {_describe_shift(check)}."
    if check.obstacle is None:
        return f"{finding} Fit with likelihood='exact', or with the default, likelihood='auto'."
    return (
        f"{finding} These are still the bound's estimates, and their intervals may be too narrow. The exact likelihood "
        f"was given up, as {check.obstacle}. Simplify the random effects, or insist on it with likelihood='exact'."
    )


def _inaccurate_integral_message(fit: FittedModel) -> str | None:
    """Says so if a quadrature of a converged fit missed its tolerance."""
    maximum = fit.maximum
    accuracy = maximum.accuracy
    if maximum.failure is not None or accuracy.is_accurate:
        return None
    variable = "the random effects" if accuracy.time_is_accurate else "time (does the hazard jump or blow up?)"
    if fit.specs.has_random_sigmas and not accuracy.time_is_accurate:  # the two are refined together
        variable = f"the subjects' residual standard deviations, or over {variable},"
    return f"The integral over {variable} is less accurate than intended: llf may be off by {accuracy.error:.2g}."


def _rival_maximum_message(maximum: Maximum) -> str | None:
    """Says so if the search from other starting values found a second maximum that is nearly as high."""
    if maximum.rival_gap is not None and maximum.rival_gap < _CLOSE_RIVAL_GAP:
        return (
            f"The likelihood has another maximum, only {abs(maximum.rival_gap):.2g} lower, with quite different "
            "associations. They are weakly identified, and their Wald intervals are too narrow."
        )
    return None


def _singular_fit_message(fit: FittedModel) -> str | None:
    """Says so if the fit is singular. It names the standard deviations at zero, or failing that the correlations."""
    if not fit.is_singular:
        return None

    components = zip(fit.layout.components, fit.on_boundary, strict=True)
    boundary_keys = [component.key for component, on_boundary in components if on_boundary]
    zero_sd_keys = [(part, term) for part, term in boundary_keys if term.startswith("sd")]
    named_keys = (zero_sd_keys or boundary_keys)[:_MAX_NAMED_COMPONENTS]
    if named_keys:
        names = ", ".join(f"{term} of {part!r}" for part, term in named_keys)
        cause = f"at the edge of its range is {names}"
    else:
        cause = "some random effects are a linear function of the others"
    if not fit.converged:
        return (
            f"The fit is singular: {cause}. That may be why it did not converge, since an association needs a random "
            "effect that varies by itself. Leave out one that does not, and any association that rests on it alone."
        )
    return f"The fit is singular: {cause}. The coefficients and their errors hold; a simpler model may fit as well."


def summary_notes(fit: FittedModel) -> list[str]:
    """Returns the paragraphs at the foot of the summary, with the fit's warnings first."""
    return [
        *(message for message, _ in fit_warnings(fit)),
        *_likelihood_notes(fit.maximum, fit.requested_likelihood),
        *_cluster_notes(fit.n_clusters),
        *fit.overview.notes,
        *_quadrature_notes(fit.maximum),
    ]


def _likelihood_notes(maximum: Maximum, requested_likelihood: str) -> list[str]:
    """Says why the estimates maximise the bound or the exact likelihood. A loose bound has its warning instead."""
    check = maximum.bound_check
    if check is None:
        return []
    if not maximum.is_bound:
        shift = _describe_shift(check)
        return [f"The exact likelihood is used, since from the variational bound's estimates it moves {shift}."]
    if not check.is_sound:
        return []

    note = (
        "The variational bound is sound here: maximum likelihood would move no estimate by more than about "
        f"{max(check.shift, 0.01):.2f} standard errors."
    )
    if requested_likelihood == "auto":
        note += f" AIC and BIC use the log-likelihood, which is about {check.log_likelihood:.2f}."
    return [note]


def _cluster_notes(n_clusters: int | None) -> list[str]:
    """Cautions against a sandwich estimate from few clusters."""
    if n_clusters is None or n_clusters >= MIN_RELIABLE_CLUSTERS:
        return []
    return [f"Warning: standard errors from only {n_clusters} clusters are unreliable, and tend to be too small."]


def _quadrature_notes(maximum: Maximum) -> list[str]:
    """Names the quadratures over the random effects, if the likelihood or the entry term has one."""
    accuracy = maximum.accuracy
    uses = []
    if not accuracy.main.is_bound:
        uses.append(f"{accuracy.main} for the likelihood")
    if not accuracy.entry.is_bound:
        uses.append(f"{accuracy.entry} for entry")
    if not uses:
        return []
    return [f"Adaptive quadrature: {' and '.join(uses)}; estimated error in llf {accuracy.error:.1g}."]
