"""A small table, and the design that a marker formula gives on it."""

import numpy as np
import pandas as pd

import jointva as jv


def table(n=96):
    rng, k = np.random.default_rng(0), np.arange(n)
    columns = {"id": k // 4, "t": k % 4 + rng.random(n), "p": rng.uniform(0.5, 4, n), "k": rng.integers(1, 4, n)}
    columns |= {label: rng.normal(size=n) for label in "yxzw"}
    return pd.DataFrame(columns | {"f": np.array(["a", "b", "c"])[k % 3], "g": np.array(["u", "v"])[k // 3 % 2]})


def marker_model(formula, data=None):
    return jv.JointModel({"y": formula}, data=table() if data is None else data, time="t", id="id")


def fixed_frame(part):
    """A part's fixed design, in the order of its table."""
    return pd.DataFrame(part.fixed.toarray(), part.index, part.fixed_names).sort_index()


def design(right, data=None):
    return fixed_frame(marker_model(f"y ~ {right}", data).design["y"])
