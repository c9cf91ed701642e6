"""Opens a saved fit."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from ..storage.fits import load_fit
from .results import JointResults


def load(path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None) -> JointResults:
    """Opens a fit that `JointResults.save` wrote, in this release or an earlier one. It runs no code from the file.

    ``functions`` gives, by name, whatever the formulas call besides the package's and numpy's mathematical functions.
    """
    return JointResults(load_fit(path, {} if functions is None else functions))
