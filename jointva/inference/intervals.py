"""Confidence intervals and profile likelihoods, as tables."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import ConvergenceWarning, FormulaError, JointVAWarning, require_choice, warn
from ..fitted.estimates import normal_quantile, variance_components, wald_intervals
from ..fitted.model import FittedModel
from ..kernels.threads import serial_blas
from ..parameters.names import Key, key_index
from ..parameters.user_values import find_key, read_values
from .profile import Profiler


def _profiler(fit: FittedModel) -> Profiler:
    """Warns first where a profile would mislead."""
    if not fit.converged:
        warn("The fit did not converge, so its profiles may be wrong.", ConvergenceWarning)
    if fit.cov_type != "nonrobust":
        warn("A profile likelihood ignores robust and clustered standard errors. Use Wald intervals.", JointVAWarning)
    return Profiler(fit.require_problem(), fit.maximum)


def _wald_limits(fit: FittedModel, keys: list[Key], alpha: float) -> list[Any]:
    """The lower and upper limit of each coefficient or variance component."""
    limits: dict[Any, np.ndarray] = {}
    for table in (wald_intervals(fit, alpha), variance_components(fit, alpha)):
        limits.update(zip(table.index, table[["lower", "upper"]].to_numpy(), strict=True))
    return [limits[key] for key in keys]


def _profile_limits(fit: FittedModel, keys: list[Key], quantile: float) -> list[Any]:
    """Likewise, where the signed root of the deviance reaches the quantile. A fixed parameter is both its limits."""
    with serial_blas():
        profiler = _profiler(fit)
        return [
            [fit.fixed[key] if key in fit.fixed else profiler.limit(key, side, quantile) for side in (-1, 1)]
            for key in keys
        ]


def confidence_intervals(fit: FittedModel, alpha: float, method: str, params: Any) -> pd.DataFrame:
    """The table of `JointResults.conf_int`."""
    require_choice("method", method, ["wald", "profile"])
    quantile = normal_quantile(alpha)
    if params is None:
        params = fit.layout.keys
    elif isinstance(params, str | tuple):
        params = [params]
    keys = [find_key(fit.layout, label) for label in params]
    limits = _wald_limits(fit, keys, alpha) if method == "wald" else _profile_limits(fit, keys, quantile)
    return pd.DataFrame(limits, key_index(keys), ["lower", "upper"])


def profile_table(fit: FittedModel, key: Any, values: Any) -> pd.DataFrame:
    """The table of `JointResults.profile`."""
    key = find_key(fit.layout, key)
    if key in fit.fixed:
        raise FormulaError(f"{key} was held fixed in this fit, so it has no profile.")
    with serial_blas():
        profiler = _profiler(fit)
        estimate, step, low, high = profiler.search_range(key)
        if values is None:
            ends = np.array([profiler.limit(key, side, normal_quantile(0.01)) for side in (-1, 1)])
            ends = np.where(np.isfinite(ends), ends, estimate + 4 * step * np.array([-1, 1]))
            values = np.unique(np.clip(np.linspace(estimate, ends, 11), low, high))
        values = [read_values(fit.layout, "values", {key: value})[key] for value in np.ravel(values)]
        llfs = profiler.curve(key, values)
    roots = [profiler.signed_root(value, estimate, llf) for value, llf in zip(values, llfs, strict=True)]
    return pd.DataFrame({"value": values, "llf": llfs + fit.maximum.penalty, "z": roots})
