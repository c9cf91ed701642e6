"""The covariates for which a population's curves are drawn."""

from collections.abc import Mapping, Sequence
from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from ..data.cohort import Cohort
from ..data.new_data import lendable_columns
from ..data.runs import starts_of_runs
from ..data.tables import Table
from ..design.info import ModelSpec
from ..errors import DataError, JointVAError, did_you_mean, name_some
from ..fitted.model import FittedModel
from ..formula.labels import Labels
from .canvas import short

_MOST_CURVES = 10  # the colours repeat after that


def marker_columns(specs: ModelSpec) -> list[str]:
    columns = (column for marker in specs.markers for column in marker.reader.covariates.columns)
    return [column for column in dict.fromkeys(columns) if column != specs.options.time]


def model_columns(specs: ModelSpec) -> list[str]:
    of_events = (column for event in specs.events for column in event.reader.covariates.columns)
    return list(dict.fromkeys([*marker_columns(specs), *of_events]))


def require_known_at_outset(specs: ModelSpec) -> None:
    """Curves from the first state need every transition's covariates before it is reached."""
    known, sources = lendable_columns(specs.readers), specs.states.sources
    for event, source in zip(specs.events, sources, strict=True):
        if source > 0 and (later := [column for column in event.reader.covariates.columns if column not in known]):
            raise JointVAError(
                f"The hazard of {event.name!r} depends on {name_some(later)}, which is an outcome and is not known in the "
                "first state, so these curves cannot be drawn. Check the fit with plot_residuals('cox-snell')."
            )


def _first_values(column: str, cohort: Cohort) -> pd.Series:
    """The subjects' weights, indexed by their first values in the part that has the most subjects."""
    parts = [
        rows for rows in (*cohort.fixed_histories, *cohort.random_histories, *cohort.events) if column in rows.frame
    ]
    rows = max((own[starts_of_runs(len(own), [own.subject])] for own in parts), key=len)
    values = rows.frame[column]
    index = pd.Index(values.objects(), dtype=object) if isinstance(values, Labels) else pd.Index(values)
    return pd.Series(cohort.weights[rows.subject], index)


def _typical(fit: FittedModel, column: str) -> Any:
    """The median or the commonest level. Someone has this value, so it also serves where numbers code a factor."""
    shards = fit.require_problem().design.shards.map(lambda shard: shard.cohort).collect(partial(_first_values, column))
    weights = pd.concat([own for own in shards if len(own)])
    if weights.index.dtype == object:
        return weights.groupby(level=0, sort=False).sum().idxmax()
    below = weights.groupby(level=0).sum().cumsum()
    return below.index[below.searchsorted(below.iloc[-1] / 2)]


def _given_table(given: Any, known: Sequence[str]) -> pd.DataFrame:
    if given is None or (isinstance(given, Mapping) and not given):
        return pd.DataFrame(index=range(1))
    if isinstance(given, Mapping):
        n_rows = max((len(own) for own in given.values() if np.ndim(own)), default=1)
        given = {column: own if np.ndim(own) else [own] * n_rows for column, own in given.items()}
    table = Table(given)
    for column in table.columns:
        if column not in known:
            raise DataError(
                f"covariates= has {column!r}, which is not a covariate of the model.{did_you_mean(column, known)}"
            )
    if not 0 < len(table) <= _MOST_CURVES:
        raise DataError(f"covariates= takes a row for each curve, from 1 to {_MOST_CURVES}; it has {len(table):,}.")
    return pd.DataFrame({column: table.series(column) for column in table.columns}).reset_index(drop=True)


def covariate_table(fit: FittedModel, given: Any, needed: Sequence[str]) -> pd.DataFrame:
    """A row for each curve. What the caller leaves out is typical of the fitted subjects."""
    table = _given_table(given, model_columns(fit.specs))
    absent = [column for column in needed if column not in table]
    if absent and fit.problem is None:
        raise DataError(f"This fit was saved without its subjects, so covariates= must give {name_some(absent, 20)}.")
    for column in absent:
        table[column] = _typical(fit, column)
    return table


def describe(table: pd.DataFrame, columns: Sequence[str]) -> tuple[dict[int, str], str]:
    """A name for each row that differs from the earlier ones in these columns; and the values that all share."""
    varying = [column for column in columns if table[column].nunique(dropna=False) > 1]

    def written(row: int, own: Sequence[str]) -> str:
        return fill(", ".join(f"{column}={short(table[column].iloc[row])}" for column in own), 36)

    rows = table.drop_duplicates(varying).index if varying else [0]
    return {row: written(row, varying) for row in rows}, written(0, [c for c in columns if c not in varying])
