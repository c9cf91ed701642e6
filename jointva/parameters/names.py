"""The keys by which users know the parameters."""

from collections.abc import Sequence

import pandas as pd

Key = tuple[str, str]  # (submodel, term), such as ("death", "value(bili)")


def key_index(keys: Sequence[Key]) -> pd.MultiIndex:
    """Levels stay in the model's order, so that pandas takes a submodel's rows without sorting or complaint."""
    levels = [{label: code for code, label in enumerate(dict.fromkeys(key[k] for key in keys))} for k in (0, 1)]
    codes = [[levels[k][key[k]] for key in keys] for k in (0, 1)]
    return pd.MultiIndex([list(level) for level in levels], codes, names=["submodel", "term"], verify_integrity=False)
