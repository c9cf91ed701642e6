"""Figures of a fit. This package is imported only when one is drawn."""

from ..errors import JointVAError


class MissingExtraError(JointVAError, ImportError):
    """An optional dependency is not installed."""


try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise MissingExtraError(
        "Plots need matplotlib. Install it with pip install matplotlib, or with jointva's 'plot' extra."
    ) from error
