"""`load`, which opens a saved fit."""

from __future__ import annotations

from ..aliases import FilePath, FormulaFunctions
from ..storage.fits import load_fit
from .results import JointResults


def load(path: FilePath, *, functions: FormulaFunctions | None = None) -> JointResults:
    """Open a fit that `JointResults.save` wrote, in this release or an earlier one.

    Loading runs no code from the file.

    Parameters
    ----------
    path : str or path
        The file.
    functions : dict, optional
        By name, whatever the formulas call besides the package's and numpy's mathematical functions. The file holds
        only their names, so nothing checks that they are the functions that the fit used.

    Returns
    -------
    JointResults
        The fit. It has the fitted subjects only if it was saved with ``include_data=True``.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    DataError
        If the file is damaged, is not a saved fit, or is in the format of a later release.
    FormulaError
        If a formula calls a function that ``functions`` lacks. The message names it.

    Examples
    --------
    >>> import jointva as jv
    >>> def decades(age):
    ...     return age / 10
    >>> model = jv.JointModel("albumin ~ decades(age) + (1 | id)", data=jv.datasets.load_pbc2(), time="year")
    >>> model.fit().save("albumin.jva")
    >>> jv.load("albumin.jva", functions={"decades": decades}).params["albumin"].round(2).to_dict()
    {'Intercept': 3.66, 'decades(age)': -0.06}
    """
    return JointResults(load_fit(path, {} if functions is None else functions))
