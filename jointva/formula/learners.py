"""The functions that learn from the fitted rows. What they learn is kept for new data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, FormulaError
from . import bases
from .functions import numeric
from .samples import SampleValues


@dataclass(frozen=True)
class Rescale:
    """What ``scale()`` or ``center()`` learnt, as a function to apply to any values."""

    centre: float  # is subtracted first
    spread: float  # divides the difference

    def __call__(self, x: Any) -> np.ndarray:
        return (numeric(x) - self.centre) / self.spread


def _scale(x: SampleValues, span: np.ndarray, /, center: bool | float = True, scale: bool | float = True) -> Rescale:
    """Learns R's ``scale``. Each option is true to learn it from the values, false to skip it, or a number to use."""
    centre = x.mean if center is True else float(center)
    spread = x.root_mean_square(centre) if scale is True else (float(scale) or 1.0)
    if spread == 0:
        raise DataError("it is constant, so it cannot be scaled.")
    return Rescale(centre, spread)


def _quantile(x: SampleValues, probs: ArrayLike, na_rm: bool = True) -> np.ndarray:
    """Evaluates R's ``quantile``, with its default definition."""
    if not np.all((numeric(probs) >= 0) & (numeric(probs) <= 1)):
        raise FormulaError("the probabilities must lie between 0 and 1.")
    return x.quantiles(probs)


# Each takes a column's fitted values and the range that a basis is to span, and returns a function of any values.
LEARNERS: dict[str, Callable[..., Any]] = {
    "ns": bases.ns,
    "bs": bases.bs,
    "rcs": bases.rcs,
    "poly": bases.poly,
    "scale": _scale,
    "center": lambda x, span, /: _scale(x, span, scale=False),
}
# Each reduces a column to constants. R's na.rm is accepted but ignored, since missing values are always left out.
SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": lambda x, na_rm=True: x.mean,
    "median": lambda x, na_rm=True: x.quantiles(0.5),
    "sd": lambda x, na_rm=True: x.root_mean_square(x.mean),
    "min": lambda x, na_rm=True: x.range[0],
    "max": lambda x, na_rm=True: x.range[1],
    "range": lambda x, na_rm=True: x.range,
    "quantile": _quantile,
}
