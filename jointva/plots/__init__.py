"""Figures of a fit. This package is imported only when one is drawn."""

from ..errors import JointVAError


class MissingExtraError(JointVAError, ImportError):
    """An optional dependency is not installed."""


try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise MissingExtraError(
        "Plots need matplotlib. Install the 'plot' extra, with pip install 'jointva[plot]', or matplotlib alone."
    ) from error
