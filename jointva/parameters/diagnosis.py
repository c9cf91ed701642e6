"""Says what is wrong with a maximum, in terms of the user's parameters."""

import numpy as np

from .layout import ParameterLayout

ADVICE_ON_ENTRY = (
    "The fit conditions on survival from the origin to entry, which it can only extrapolate. Move origin= up to the "
    "earliest entry. If a marker's curve does not hold before each subject's entry, use Event(delayed_entry=False)"
)

_SINGULAR = 1e-6  # a variance, relative to the marker's error variance or to one for a frailty


def _relative_covariance(layout: ParameterLayout, theta: np.ndarray) -> np.ndarray:
    errors = dict(zip(layout.marker_names, theta[layout.sigma][layout.sigma_entries.diagonal], strict=True))
    sd = np.sqrt([errors.get(part, 1.0) for part, _ in layout.effects])
    return layout.psi_entries.matrix(theta[layout.psi]) / np.outer(sd, sd)


def boundary_components(layout: ParameterLayout, theta: np.ndarray) -> tuple[bool, np.ndarray]:
    """Whether a covariance matrix is singular, and which components lie at the edge of their range."""
    singular = bool((np.linalg.eigvalsh(_relative_covariance(layout, theta)) < _SINGULAR).any())
    variances = np.diag(layout.random_covariance(theta))
    errors = dict(zip(layout.marker_names, theta[layout.sigma][layout.sigma_entries.diagonal], strict=True))
    units = (layout.effect_transform**2).sum(axis=1) * [errors.get(part, 1.0) for part, _ in layout.effects]
    vanished = {False: variances < _SINGULAR * units, True: np.array(list(errors.values())) < _SINGULAR**2}
    if not singular and not vanished[True].any():
        return False, np.zeros(len(layout.components), dtype=bool)
    at_edge = [
        vanished[c.is_residual][[c.i, c.j]].any() or (c.i != c.j and abs(value) > 1 - 1e-5)
        for c, value in zip(layout.components, layout.component_values(theta)[0], strict=True)
    ]
    return True, np.array(at_edge, dtype=bool)


def parameters_along(layout: ParameterLayout, directions: np.ndarray) -> str:
    """The names of the parameters that lie most along the columns of ``directions`` in theta."""
    components = layout.components
    forms = [layout.transform]
    for is_residual in (False, True):
        own = [component for component in components if component.is_residual == is_residual]
        forms.append(layout.covariance_forms(is_residual, [c.i for c in own], [c.j for c in own]))
    rows = np.vstack(forms)
    alignment = np.abs(rows @ np.nan_to_num(directions)) / np.linalg.norm(rows, axis=1, keepdims=True)
    share = (alignment / np.maximum(alignment.max(axis=0), 1e-300)).max(axis=1)
    keys = [*layout.keys, *(component.key for component in components)]
    named = [f"{keys[k][1]} of {keys[k][0]!r}" for k in np.argsort(-share, kind="stable") if share[k] > 0.4]
    return ", ".join(named[:6]) + (f" and {len(named) - 6} more" if len(named) > 6 else "")
