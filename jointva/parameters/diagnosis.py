"""Says what is wrong with a maximum, in terms of the user's parameters."""

import numpy as np

from .layout import ParameterLayout

ADVICE_ON_ENTRY = (
    "The fit conditions on survival from the origin to entry, which it can only extrapolate. Move origin= up to the "
    "earliest entry. If a marker's curve does not hold before each subject's entry, write it in the time since entry "
    "and use Event(..., delayed_entry=False)"
)

_SINGULAR = 1e-6  # a variance, relative to the marker's error variance or to one for a frailty
_PERFECT_CORRELATION = 1 - 1e-5
_LEAST_ALIGNMENT = 0.4  # with a direction, relative to the best aligned parameter, for a parameter to be named
_MOST_NAMED = 6


def _reference_variances(layout: ParameterLayout, theta: np.ndarray) -> np.ndarray:
    """Returns, for each random effect, its marker's standardised error variance, or one if there is no such error."""
    error_variances = dict(zip(layout.marker_names, theta[layout.error_variance_positions], strict=True))
    return np.array([error_variances.get(part, 1.0) for part, _ in layout.effects])


def boundary_components(layout: ParameterLayout, theta: np.ndarray) -> tuple[bool, np.ndarray]:
    """Returns whether a covariance matrix is singular, and which of `layout.components` lie at their range's edge."""
    reference_variances = _reference_variances(layout, theta)
    reference_sd = np.sqrt(reference_variances)
    relative_psi = layout.psi_entries.matrix(theta[layout.psi]) / np.outer(reference_sd, reference_sd)
    psi_is_singular = (np.linalg.eigvalsh(relative_psi) < _SINGULAR).any()
    error_vanishes = theta[layout.error_variance_positions] < _SINGULAR**2
    if not psi_is_singular and not error_vanishes.any():
        return False, np.zeros(len(layout.components), dtype=bool)

    references_in_user_units = (layout.effect_transform**2).sum(axis=1) * reference_variances
    effect_vanishes = np.diag(layout.random_covariance(theta)) < _SINGULAR * references_in_user_units
    values, _ = layout.component_values(theta)
    is_at_edge = []
    for component, value in zip(layout.components, values, strict=True):
        vanishes = error_vanishes if component.is_residual else effect_vanishes
        is_perfect_correlation = component.is_correlation and abs(value) > _PERFECT_CORRELATION
        is_at_edge.append(vanishes[component.i] or vanishes[component.j] or is_perfect_correlation)
    return True, np.array(is_at_edge, dtype=bool)


def parameters_along(layout: ParameterLayout, directions: np.ndarray) -> str:
    """Names, for a message, the reported parameters that lie most along ``directions`` (parameters, any) in theta."""
    # Each reported parameter has a linear form in theta. For a variance component, that of its covariance is taken.
    blocks = [layout.transform]
    for is_residual in (False, True):
        i, j = layout.component_indices(is_residual)
        blocks.append(layout.covariance_forms(is_residual, i, j))
    forms = np.vstack(blocks)

    alignment = np.abs(forms @ np.nan_to_num(directions)) / np.linalg.norm(forms, axis=1, keepdims=True)
    relative_alignment = (alignment / np.maximum(alignment.max(axis=0), 1e-300)).max(axis=1)

    keys = layout.all_keys
    names = []
    for position in np.argsort(-relative_alignment, kind="stable"):
        if relative_alignment[position] > _LEAST_ALIGNMENT:
            part, term = keys[position]
            names.append(f"{term} of {part!r}")

    text = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        text += f" and {len(names) - _MOST_NAMED} more"
    return text
