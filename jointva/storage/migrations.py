"""Brings the document of a saved fit from an earlier format version to the current one."""

from collections.abc import Callable
from typing import Any

import numpy as np

Document = dict[str, Any]

_NOT_KNOWN = {"float": "nan"}


def _fields_of(document: Document, kind: str) -> list[dict[str, Any]]:
    return [record["fields"] for record in document["records"] if record["type"] == kind]


def _to_version_2(document: Document, arrays: list[np.ndarray]) -> None:
    """Version 1 judged the bound only for other families, and had neither ``previous=`` nor the times at risk."""
    for options in _fields_of(document, "event_options"):
        options["previous"] = None
    for census in _fields_of(document, "event_census"):
        census["at_risk"] = {"tuple": []}
        census["first_event"] = {"float": "inf"}
    for settings in _fields_of(document, "settings"):
        settings["likelihood"] = "exact" if settings.pop("exact") else "gva"
        if settings["hessian"] in ("analytic", "corrected", "central"):
            settings["hessian"] = "auto"
    for maximum in _fields_of(document, "maximum"):
        maximum["survival_to_entry"] = _NOT_KNOWN
        maximum["bound_check"] = reference = maximum.pop("looseness")
        if reference is not None:
            record = document["records"][reference["record"]]
            gap, shift = record["fields"]["gap"], record["fields"]["shift"]
            bound = maximum["value"] + maximum["penalty"]
            record["type"] = "bound_check"
            record["fields"] = {
                "bound": bound,
                "log_likelihood": bound + gap if isinstance(gap, int | float) else _NOT_KNOWN,
                "shift": shift,
                "moved": {"tuple": []},
                "obstacle": None,
            }


# Entry k changes a document and its arrays, in place, from format version k + 1 to the next.
MIGRATIONS: list[Callable[[Document, list[np.ndarray]], None]] = [_to_version_2]


def format_version() -> int:
    return len(MIGRATIONS) + 1
