"""The keys by which users know the parameters."""

from collections.abc import Sequence

import pandas as pd

Key = tuple[str, str]  # (submodel, term), such as ("death", "value(bili)")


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
