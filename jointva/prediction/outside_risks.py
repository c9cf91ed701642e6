"""Reads risks that were predicted elsewhere, and matches them to the subjects at risk by id."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, count_of, name_some
from .validation_set import ScoredRisks, integration_times

_FEWEST_TIMES_OF_A_CURVE = 5


def _as_numbers(what: str, values: pd.Series) -> np.ndarray:
    """Returns a column as floats, with NaN where it is missing. Text is refused."""
    present = values.dropna().infer_objects()
    if len(present) and not pd.api.types.is_numeric_dtype(present):
        raise DataError(f"{what} must be numbers; found {name_some(present.tolist(), 3)}.")
    numbers = np.full(len(values), np.nan)
    numbers[values.notna().to_numpy()] = present.to_numpy(dtype=float)
    return numbers


def _id_names(ids: pd.Index) -> list[Any]:
    """Returns the names under which the user's risks may hold the ids."""
    return ["id"] if ids.name is None else [ids.name, "id"]


def _require_ids(what: str, risks: Mapping[Any, Any] | pd.Series, labels: pd.Index, ids: pd.Index) -> None:
    """Refuses unnamed labels that look like row numbers, or like anything else but ids."""
    if labels.empty:
        raise DataError(f"{what} are empty.")
    advice = f"Pass a Series whose index holds the ids and is named {_id_names(ids)[0]!r}."
    unknown = labels[ids.get_indexer(labels) < 0]
    if len(unknown):
        raise DataError(
            f"{what} have labels that are no subject's id: {name_some(unknown)}. The ids are {name_some(ids)}. {advice}"
        )
    if isinstance(risks, pd.Series) and ids.name is not None and labels.equals(pd.RangeIndex(len(labels))):
        raise DataError(f"{what} are labelled 0, 1, 2 and so on, which may be row numbers and not ids. {advice}")


def _columns_of_table(what: str, table: pd.DataFrame, id_names: list[Any]) -> pd.DataFrame:
    """Returns a table's ids and risks, and those of its events, landmarks and times that it has."""
    if table.columns.has_duplicates:
        raise DataError(f"{what} have several columns named {name_some(table.columns[table.columns.duplicated()])}.")
    labels = [*id_names, "event", "landmark", "horizon", "time"]
    in_index = [name for name in table.index.names if name in labels and name not in table]
    table = table.reset_index(in_index) if in_index else table
    id_name = next((name for name in id_names if name in table.columns), None)
    if "risk" not in table.columns and "survival" in table.columns:
        raise DataError(
            f"{what} have a column 'survival', and none named 'risk'. Without competing events the risk is one minus "
            "the survival. With them it is the event's cumulative incidence."
        )
    if id_name is None or "risk" not in table.columns:
        raise DataError(
            f"As a table, {what[0].lower()}{what[1:]} need the columns {id_names[0]!r} and 'risk', as predict_risk "
            f"gives them; found {name_some(table.columns)}."
        )

    columns = {"id": table[id_name].to_numpy(), "risk": _as_numbers(what, table["risk"])}
    if "event" in table.columns:
        columns["event"] = table["event"].to_numpy(dtype=object)
    for label, name in (("landmark", "landmark"), ("horizon", "time"), ("time", "time")):
        if label in table.columns:
            columns[name] = _as_numbers(f"{what} have a column {label!r}, whose values", table[label])
    return pd.DataFrame(columns)


def _is_close(times: Any, time: float) -> np.ndarray:
    """Says which times equal a time, up to single precision."""
    return np.isclose(times, time, rtol=1e-7, atol=0)


class OutsideRisks:
    """An entry of `compare_accuracy` that is a Series, a dict or a table. ``ids`` are those of all the subjects."""

    def __init__(self, name: Any, risks: Mapping[Any, Any] | pd.Series | pd.DataFrame, ids: pd.Index) -> None:
        self._what = what = f"The risks of {name!r}"
        id_names = _id_names(ids)
        if isinstance(risks, pd.Series) and any(level in id_names for level in risks.index.names):
            risks = risks.to_frame("risk")
        self._has_named_ids = isinstance(risks, pd.DataFrame)
        if isinstance(risks, pd.DataFrame):
            self._table = _columns_of_table(what, risks, id_names)
        else:
            series = risks if isinstance(risks, pd.Series) else pd.Series(dict(risks), dtype=object)
            labels = series.index.to_flat_index()
            self._table = pd.DataFrame({"id": labels, "risk": _as_numbers(what, series)})
            _require_ids(what, risks, labels, ids)

        risk = self._table["risk"]
        if (risk < -1e-9).any() or (risk > 1 + 1e-9).any():
            raise DataError(
                f"{what} run from {risk.min():g} to {risk.max():g}, so they are not probabilities. Pass each subject's "
                "probability of the event between the landmark and the horizon: not a percentage, a hazard ratio or a "
                "linear predictor."
            )

    def require_labels(self, events: list[str], horizons: list[float]) -> None:
        """Refuses risks that do not say which of several events or horizons they are for."""
        if len(events) > 1 and "event" not in self._table:
            raise DataError(
                f"{self._what} do not say which of the events {name_some(events)} they are for. Choose it with event=, "
                "or pass a table with the columns 'id', 'event' and 'risk'."
            )
        if len(horizons) > 1 and "time" not in self._table:
            raise DataError(
                f"{self._what} do not say which of the horizons {name_some(horizons)} they are for. Ask for that one "
                "alone, or pass a table with the columns 'id', 'time' and 'risk'."
            )

    def _rows_of(self, scored: ScoredRisks) -> pd.DataFrame:
        """Returns the rows for the event and the landmark."""
        rows = self._table
        if "event" in rows:
            rows = rows[rows["event"] == scored.name]
            if rows.empty:
                raise DataError(
                    f"{self._what} have no row whose column 'event' is {scored.name!r}; it holds "
                    f"{name_some(self._table['event'].unique())}. Choose the event to compare with event=, and use its "
                    "name in that column."
                )
        if "landmark" in rows:
            rows = rows[_is_close(rows["landmark"], scored.landmark)]
            if rows.empty:
                raise DataError(f"{self._what} have no row for the landmark {scored.landmark:g}.")
        return rows

    def _by_subject(self, rows: pd.DataFrame, scored: ScoredRisks, time: float) -> np.ndarray:
        """Returns the risks by one time, in the order of the subjects at risk. All of them must have one."""
        when = f"{scored.name!r} by {time:g}"
        ids = pd.Index(rows["id"])
        if ids.has_duplicates:
            repeated = ids[ids.duplicated()].unique()
            raise DataError(f"{self._what} have several values of {when} for the ids {name_some(repeated)}.")
        risk = np.append(rows["risk"].to_numpy(), np.nan)[ids.get_indexer(scored.ids)]
        missing = scored.ids[np.isnan(risk)]
        if len(missing) == len(risk):
            raise DataError(
                f"{self._what} have no value of {when} for any subject at risk. Their ids are {name_some(ids)}, and "
                f"those of the subjects are {name_some(scored.ids)}."
            )
        if len(missing):
            doubt = "" if self._has_named_ids else " Check first that their labels are ids, and not row numbers."
            raise DataError(
                f"{self._what} have no value of {when} for {count_of(len(missing), 'subject')} at risk at the landmark "
                f"(ids {name_some(missing)}).{doubt} A comparison needs the same subjects throughout. Predict for "
                "these too, or pass data= without them."
            )
        return risk.clip(0, 1)

    def _curve(self, rows: pd.DataFrame, scored: ScoredRisks, at_horizon: np.ndarray) -> np.ndarray:
        """Returns the risks at the integration times, on straight lines from zero at the landmark through the rows."""
        times = np.unique(rows["time"]) if "time" in rows else np.empty(0)
        times = times[(times > scored.landmark) & (times < scored.horizon) & ~_is_close(times, scored.horizon)]
        if len(times) + 1 < _FEWEST_TIMES_OF_A_CURVE:
            raise DataError(
                f"{self._what} cannot be integrated over time. Pass a table with the columns 'id', 'time' and 'risk', "
                f"and at least {_FEWEST_TIMES_OF_A_CURVE} times spread over {scored.window}."
            )
        by_time = rows.groupby("time")
        between = [self._by_subject(by_time.get_group(time), scored, time) for time in times]
        risks = np.column_stack([np.zeros(len(at_horizon)), *between, at_horizon])
        times = np.concatenate([[scored.landmark], times, [scored.horizon]])

        wanted = integration_times(scored.landmark, scored.horizon)
        after = np.searchsorted(times, wanted)
        share = (wanted - times[after - 1]) / (times[after] - times[after - 1])
        return (1 - share) * risks[:, after - 1] + share * risks[:, after]

    def _require_start_at_landmark(self, rows: pd.DataFrame, scored: ScoredRisks) -> None:
        """Refuses risks that are above zero by the landmark, and so were counted from some earlier time."""
        is_early = (rows["time"] <= scored.landmark) & rows["id"].isin(scored.ids)
        if (rows.loc[is_early, "risk"] > 1e-9).any():
            raise DataError(
                f"{self._what} are above zero at times up to the landmark, {scored.landmark:g}. They must be the risks "
                "of a subject who is event-free then: the rise in risk since the landmark, over the probability of "
                "being event-free at it. Their times count from the origin, not from the landmark."
            )

    def in_place_of(self, scored: ScoredRisks) -> ScoredRisks:
        """Returns the same subjects and outcomes, with these risks."""
        rows = at_horizon = self._rows_of(scored)
        if "time" in rows:
            self._require_start_at_landmark(rows, scored)
            at_horizon = rows[_is_close(rows["time"], scored.horizon)]
            if at_horizon.empty:
                raise DataError(
                    f"{self._what} have no row for the horizon {scored.horizon:g}; their times are "
                    f"{name_some(np.unique(rows['time']))}. Times count from the origin, not from the landmark."
                )
        risk = self._by_subject(at_horizon, scored, scored.horizon)
        curve = None if scored.risk_curve is None else self._curve(rows, scored, risk)
        return scored._replace(risk=risk, risk_curve=curve)
