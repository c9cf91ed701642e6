"""What a fit warns of, and repeats at the foot of its summary."""

import numpy as np

from ..errors import ConvergenceWarning, JointVAWarning, SingularFitWarning
from ..estimation.fit import Maximum
from ..estimation.layout import Layout

_FEW_CLUSTERS = 20
_LOOSE = 0.25  # standard errors
_CLOSE = 1.92  # a maximum within this of the highest lies inside the 95% profile intervals


def troubles(
    layout: Layout, maximum: Maximum, is_singular: bool, at_edge: np.ndarray
) -> list[tuple[str, type[JointVAWarning]]]:
    found: list[tuple[str, type[JointVAWarning]]] = []
    if maximum.problem is not None:
        found.append(
            (
                f"The fit did not converge: {maximum.problem}. Do not rely on those estimates or their errors.",
                ConvergenceWarning,
            )
        )
    accuracy = maximum.accuracy
    if not accuracy.is_accurate:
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
    if is_singular:
        edges = [component.key for component, edge in zip(layout.components, at_edge, strict=True) if edge]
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


def on_looseness(maximum: Maximum) -> list[str]:
    if maximum.looseness is None or maximum.looseness.shift < _LOOSE:
        return []
    return [
        f"Warning: the bound is loose. It lies about {maximum.looseness.gap:.2g} below the log-likelihood, and "
        f"estimates may be off by about {maximum.looseness.shift:.1f} standard errors. Fit with likelihood='exact'."
    ]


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
