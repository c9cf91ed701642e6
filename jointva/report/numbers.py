"""Writes the numbers in a summary's cells."""

import numpy as np

SMALLEST_P_VALUE = 1e-300  # A smaller one soon underflows to zero, so it is reported as below this.
_LEAST_P_VALUE_SHOWN = 0.001


def format_number(value: float, decimals: int = 4) -> str:
    """Writes NaN as a blank, and uses powers of ten where fixed decimals would hide or swamp the value."""
    if np.isnan(value):
        return ""
    if value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    return f"{value:.2e}"


def format_p_value(p_value: float) -> str:
    """Writes a p-value to three decimals, a smaller one as "<0.001", and NaN as a blank."""
    if np.isnan(p_value):
        return ""
    if p_value < _LEAST_P_VALUE_SHOWN:
        return f"<{_LEAST_P_VALUE_SHOWN}"
    return f"{p_value:.3f}"


def limit_labels(alpha: float) -> list[str]:
    """Names the two columns of an interval as statsmodels does, such as "[0.025" and "0.975]"."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
