"""Brings the document of a saved fit from an earlier format version to the current one."""

from collections.abc import Callable
from typing import Any

import numpy as np

Document = dict[str, Any]

_NOT_KNOWN = {"float": "nan"}


def _fields_of(document: Document, kind: str) -> list[dict[str, Any]]:
    """The fields of each record of one kind, to be changed in place."""
    return [record["fields"] for record in document["records"] if record["type"] == kind]


def _to_version_2(document: Document, arrays: list[np.ndarray]) -> None:
    """Version 1 judged the bound only for other families, and had neither ``previous=`` nor the times at risk."""
    for options in _fields_of(document, "event_options"):
        options["previous"] = None
    for data_summary in _fields_of(document, "event_census"):
        data_summary["at_risk"] = {"tuple": []}
        data_summary["first_event"] = {"float": "inf"}
    for settings in _fields_of(document, "settings"):
        settings["likelihood"] = "exact" if settings.pop("exact") else "gva"
        if settings["hessian"] in ("analytic", "corrected", "central"):
            settings["hessian"] = "auto"
    for maximum in _fields_of(document, "maximum"):
        maximum["survival_to_entry"] = _NOT_KNOWN
        maximum["bound_check"] = reference = maximum.pop("looseness")
        if reference is not None:
            record = document["records"][reference["record"]]
            gap = record["fields"]["gap"]
            shift = record["fields"]["shift"]
            bound = maximum["value"] + maximum["penalty"]
            record["type"] = "bound_check"
            record["fields"] = {
                "bound": bound,
                "log_likelihood": bound + gap if isinstance(gap, int | float) else _NOT_KNOWN,
                "shift": shift,
                "moved": {"tuple": []},
                "obstacle": None,
            }


_KINDS_RENAMED_IN_3 = {
    "blueprint": "design_info",
    "census": "data_summary",
    "marker_census": "marker_summary",
    "event_census": "event_summary",
    "links": "association_loadings",
    "footprint": "memory_estimate",
    "reading": "checked_data",
}
_FIELDS_RENAMED_IN_3 = {
    "estimates": {"blueprint": "design_info", "likelihood": "requested_likelihood"},
    "maximum": {"problem": "failure"},
    "design_info": {"census": "data_summary", "links": "association_loadings", "footprint": "memory_estimate"},
    "data_summary": {
        "together": "measured_together",
        "n_outliving": "n_followed_after_terminal",
        "n_doubled": "n_tied_terminal",
    },
    "event_summary": {"n_bracketed": "n_interval_censored", "n_late": "n_late_entries"},
    "data": {"reading": "tables"},
}
# Versions 1 and 2 stored positions in these tables of the code, as they were then.
_NODE_COUNTS_BEFORE_3 = (1, 4, 6, 9, 13, 19, 28, 42, 64, 96, 144)
_NODE_GROWTH_BEFORE_3 = 1.5
_ASSOCIATIONS_BEFORE_3 = {0: "value", 1: "slope", -1: "area"}


def _as_node_counts(indices: dict[str, Any]) -> dict[str, Any]:
    """Turns an encoded tuple of grids from levels into numbers of nodes."""
    grids = [[_NODE_COUNTS_BEFORE_3[level] for level in index["tuple"]] for index in indices["tuple"]]
    return {"tuple": [{"tuple": grid} for grid in grids]}


def _to_version_3(document: Document, arrays: list[np.ndarray]) -> None:
    """Version 2 used the code's names of the time, and held levels of refinement in place of numbers of nodes."""
    for record in document["records"]:
        record["type"] = _KINDS_RENAMED_IN_3.get(record["type"], record["type"])
        for old, new in _FIELDS_RENAMED_IN_3.get(record["type"], {}).items():
            record["fields"][new] = record["fields"].pop(old)
    for maximum in _fields_of(document, "maximum"):
        maximum["time_node_factor"] = _NODE_GROWTH_BEFORE_3 ** maximum.pop("level")
    for quadrature in _fields_of(document, "quadrature"):
        quadrature["grids"] = _as_node_counts(quadrature.pop("indices"))
        quadrature["coarse_grids"] = _as_node_counts(quadrature.pop("coarse_indices"))
    for options in _fields_of(document, "marker_options"):
        options["link"] = None
    for association in _fields_of(document, "association"):
        association["kind"] = _ASSOCIATIONS_BEFORE_3[association.pop("order")]


def _to_version_4(document: Document, arrays: list[np.ndarray]) -> None:
    """Version 3 had neither ``upper_limit=`` nor the term cluster()."""
    for options in _fields_of(document, "marker_options"):
        options["upper_limit"] = None
    for formula in _fields_of(document, "event_formula"):
        formula["cluster"] = None


def _references_moved(value: Any, new_position: list[int]) -> Any:
    """Returns an encoded value with each reference to a record pointing at its new position."""
    if isinstance(value, list):
        return [_references_moved(item, new_position) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"record"}:
        return {"record": new_position[value["record"]]}
    return {key: _references_moved(item, new_position) for key, item in value.items()}


def _associations_as_features(document: Document) -> None:
    """Turns each association's marker and kind into the records of a factor and its feature, which go before it."""
    marker_names = [reader["name"] for reader in _fields_of(document, "marker_reader")]
    records: list[dict[str, Any]] = []
    new_position: list[int] = []
    for record in document["records"]:
        fields = _references_moved(record["fields"], new_position)
        if record["type"] == "association":
            kind = fields.pop("kind")
            marker = fields.pop("marker")
            feature = {"kind": kind, "part": marker, "lag": 0.0, "window": {"float": "inf"}, "effect": 0, "weight": 1.0}
            name = f"{kind}({marker_names[marker]})"
            records.append({"type": "feature", "fields": feature | {"name": name}})
            argument = {"tuple": [{"record": len(records) - 1}]}
            factor = {"name": name, "argument": argument, "function": None, "column": 0}
            records.append({"type": "association_factor", "fields": factor})
            fields["factors"] = {"tuple": [{"record": len(records) - 1}]}
        new_position.append(len(records))
        records.append({"type": record["type"], "fields": fields})
    document["records"] = records
    document["root"] = _references_moved(document["root"], new_position)


def _to_version_5(document: Document, arrays: list[np.ndarray]) -> None:
    """In version 4, an association was the value, slope or area of one marker. There was no ``unit=`` or ``sigma=``."""
    _associations_as_features(document)
    for kind in ("marker_options", "marker", "marker_scaling"):
        for fields in _fields_of(document, kind):
            fields["sigma"] = None
    for layout in _fields_of(document, "layout"):
        layout["with_sigma"] = {"tuple": []}
    for scaling in _fields_of(document, "hazard_scaling"):
        scaling["argument_scales"] = {"array": len(arrays)}
        scaling["link_transform"] = {"array": len(arrays) + 1}
        arrays += [np.empty((0, 2)), np.empty((0, 0))]
    for options in _fields_of(document, "event_options"):
        options["unit"] = None
    for summary in _fields_of(document, "event_summary"):
        summary["n_units"] = 0


# Entry k changes a document and its arrays, in place, from format version k + 1 to the next.
MIGRATIONS: list[Callable[[Document, list[np.ndarray]], None]] = [
    _to_version_2,
    _to_version_3,
    _to_version_4,
    _to_version_5,
]


def format_version() -> int:
    """The version that this release writes."""
    return len(MIGRATIONS) + 1
