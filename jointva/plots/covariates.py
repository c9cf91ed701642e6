"""The covariates for which a population's curves are drawn."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.cohort import Cohort
from ..data.tables import Table
from ..data.units import first_of_units
from ..design.info import ModelSpec
from ..errors import DataError, did_you_mean, name_some
from ..fitted.model import FittedModel
from ..formula.labels import Labels
from ..prediction.states import require_known_at_outset
from .canvas import MOST_CURVES, short_text, wrapped


def _weights_by_first_value(column: str, cohort: Cohort) -> pd.Series:
    """Returns the subjects' weights, indexed by their first values of a column in the part with the most subjects."""
    parts = (*cohort.fixed_histories, *cohort.random_histories, *cohort.events)
    rows = max((part[first_of_units(part)] for part in parts if column in part.frame), key=len)
    values = rows.frame[column]
    index = pd.Index(values.objects(), dtype=object) if isinstance(values, Labels) else pd.Index(values)
    return pd.Series(cohort.weights[rows.subject], index)


def _typical_value(fit: FittedModel, column: str) -> Any:
    """Returns the weighted median of the subjects' first values, or the commonest level.

    Some subject has this value, so it also serves where numbers code a factor.
    """
    cohorts = fit.require_problem().design.shards.map(lambda shard: shard.cohort)
    by_shard = cohorts.collect(partial(_weights_by_first_value, column))
    weights = pd.concat([of_shard for of_shard in by_shard if len(of_shard)])
    if weights.index.dtype == object:
        return weights.groupby(level=0, sort=False).sum().idxmax()
    cumulative = weights.groupby(level=0).sum().cumsum()
    return cumulative.index[cumulative.searchsorted(cumulative.iloc[-1] / 2)]


def _read_covariates(covariates: Any, allowed: Sequence[str]) -> pd.DataFrame:
    """Checks the user's covariates=, and returns a row for each curve. In a dict, one value serves all the curves."""
    if covariates is None or (isinstance(covariates, Mapping) and not covariates):
        return pd.DataFrame(index=range(1))
    if isinstance(covariates, Mapping):
        n_rows = max((len(values) for values in covariates.values() if np.ndim(values)), default=1)
        covariates = {column: values if np.ndim(values) else [values] * n_rows for column, values in covariates.items()}

    table = Table(covariates)
    for column in table.columns:
        if column not in allowed:
            raise DataError(
                f"covariates= has {column!r}, which is not a covariate of the model.{did_you_mean(column, allowed)}"
            )
    if not 0 < len(table) <= MOST_CURVES:
        raise DataError(f"covariates= takes a row for each curve, from 1 to {MOST_CURVES}; it has {len(table):,}.")
    return pd.DataFrame({column: table.series(column) for column in table.columns}).reset_index(drop=True)


def covariate_table(fit: FittedModel, covariates: Any, needed: Sequence[str]) -> pd.DataFrame:
    """Returns a row for each curve. A needed column that the user left out is typical of the fitted subjects."""
    table = _read_covariates(covariates, fit.specs.covariates)
    absent = [column for column in needed if column not in table]
    if absent and fit.problem is None:
        raise DataError(f"This fit was saved without its subjects, so covariates= must give {name_some(absent, 20)}.")
    for column in absent:
        value = _typical_value(fit, column)
        # A range from pd.cut is read as a level only in a categorical column.
        table[column] = pd.Categorical([value] * len(table)) if isinstance(value, pd.Interval) else value
    return table


def name_curves(table: pd.DataFrame, columns: Sequence[str]) -> tuple[dict[int, str], str]:
    """Returns the legend's names for the rows that give distinct curves, and a text of the values that all share.

    A row gives a distinct curve if it differs in ``columns`` from all the earlier rows.
    """
    varying = [column for column in columns if table[column].nunique(dropna=False) > 1]
    constant = [column for column in columns if column not in varying]

    def written(row: int, shown: Sequence[str]) -> str:
        return wrapped(", ".join(f"{column}={short_text(table[column].iloc[row])}" for column in shown))

    distinct_rows = table.drop_duplicates(varying).index if varying else [0]
    return {row: written(row, varying) for row in distinct_rows}, written(0, constant)


def require_drawable(specs: ModelSpec) -> None:
    """Refuses a model whose curves from the first state would need an outcome as a covariate."""
    require_known_at_outset(specs, "these curves cannot be drawn. Check the fit with plot_residuals('cox-snell').")
