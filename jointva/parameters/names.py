"""The keys by which users know the parameters."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ..formula.marker_names import markers_called
from ..formula.spelling import plain_spelling
from ..formula.terms import ASSOCIATIONS

Key = tuple[str, str]  # (submodel, term), such as ("death", "value(bili)")


def plain_key(submodel: str, term: str, marker_spellings: Mapping[str, Sequence[str]]) -> Key:
    """Returns a key in the one spelling that all the ways to type it share.

    Spaces and the kind of quotes do not count, a marker may be called by its response, and R's (Intercept) will do.
    ``marker_spellings`` has each marker's other spellings, by its name.
    """
    called = markers_called(submodel, marker_spellings)
    if len(called) == 1:
        submodel = called[0]
    term = plain_spelling(term)
    if term == "(Intercept)":
        term = "Intercept"
    for marker, spellings in marker_spellings.items():
        for spelling in spellings:
            if f"({spelling})" in term and markers_called(spelling, marker_spellings) == [marker]:
                for function in ASSOCIATIONS:
                    term = term.replace(f"{function}({spelling})", f"{function}({plain_spelling(marker)})")
    return submodel.replace(", ", ","), term


def _encode(labels: Sequence[str]) -> tuple[list[str], list[int]]:
    """Returns the distinct labels in order of first appearance, and each label's position among them."""
    levels = list(dict.fromkeys(labels))
    code_of = {label: code for code, label in enumerate(levels)}
    return levels, [code_of[label] for label in labels]


def key_index(keys: Sequence[Key]) -> pd.MultiIndex:
    """Returns the index of a table with one row for each key.

    Its levels stay in the model's order, so that pandas takes a submodel's rows without sorting or complaint.
    """
    submodels, submodel_codes = _encode([key[0] for key in keys])
    terms, term_codes = _encode([key[1] for key in keys])
    return pd.MultiIndex(
        levels=[submodels, terms],
        codes=[submodel_codes, term_codes],
        names=["submodel", "term"],
        verify_integrity=False,
    )
