"""Ids and row labels as plain values."""

import re
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

# pandas 2.2 renamed these frequencies. Neither 2.1 nor 3 reads all of the other's names, but both have the classes.
_RENAMED_UNITS = {
    ("H", "h"): pd.offsets.Hour,
    ("T", "min"): pd.offsets.Minute,
    ("S", "s"): pd.offsets.Second,
    ("L", "ms"): pd.offsets.Milli,
    ("U", "us"): pd.offsets.Micro,
    ("N", "ns"): pd.offsets.Nano,
}
_YEAR_NAMES = ("A", "Y")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def _frequency(name: str) -> Any:
    """The frequency of periods that any version of pandas wrote as ``name``, in a form that this one takes."""
    parts = re.fullmatch(r"(\d*)([A-Za-z]+)(?:-([A-Z]{3}))?", name)
    if parts is None:
        return name
    multiple, unit, last_month = parts.groups()
    if unit in _YEAR_NAMES:
        return pd.offsets.YearEnd(int(multiple or 1), month=1 + _MONTHS.index(last_month or "DEC"))
    return next((offset(int(multiple or 1)) for names, offset in _RENAMED_UNITS.items() if unit in names), name)


def index_fields(index: pd.Index) -> dict[str, Any]:
    """An index as its kind and its parts, which may be further indexes."""
    if isinstance(index, pd.MultiIndex):
        return {"kind": "multi", "levels": list(index.levels), "codes": list(index.codes), "name": list(index.names)}
    fields: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        fields = {"kind": "range", "values": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.CategoricalIndex):
        fields = {"kind": "categories", "codes": index.codes, "levels": index.categories, "ordered": index.ordered}
    elif isinstance(index, pd.IntervalIndex):
        fields = {"kind": "intervals", "left": index.left, "right": index.right, "closed": index.closed}
    elif isinstance(index, pd.PeriodIndex):
        fields = {"kind": "periods", "values": index.to_timestamp().to_numpy(), "frequency": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
        fields = {"kind": "instants", "values": index.tz_convert(None).to_numpy(), "zone": zone}
    elif isinstance(index.dtype, np.dtype) and index.dtype != object:
        fields = {"kind": "plain", "values": index.to_numpy()}
    else:
        fields = {"kind": "plain", "values": [None if label is pd.NA else label for label in index.tolist()]}
    return fields | {"name": index.name}


def build_index(fields: dict[str, Any]) -> pd.Index:
    """The inverse of `index_fields`."""
    match fields["kind"]:
        case "multi":
            return pd.MultiIndex(fields["levels"], fields["codes"], names=fields["name"])
        case "range":
            values = pd.RangeIndex(*fields["values"])
        case "categories":
            values = pd.Categorical.from_codes(fields["codes"], fields["levels"], fields["ordered"])
        case "intervals":
            values = pd.IntervalIndex.from_arrays(fields["left"], fields["right"], fields["closed"])
        case "periods":
            values = pd.DatetimeIndex(fields["values"]).to_period(_frequency(fields["frequency"]))
        case "instants":
            values = pd.DatetimeIndex(fields["values"], tz="UTC")
            if fields["zone"] is not None:  # pandas would also take the path of a file
                values = values.tz_convert(ZoneInfo(fields["zone"]).key)
        case "plain":
            values = fields["values"]
        case other:
            raise ValueError(f"{other!r} is not a kind of index")
    return pd.Index(values, name=fields["name"], tupleize_cols=False)
