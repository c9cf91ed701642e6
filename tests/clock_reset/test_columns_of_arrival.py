"""Columns that a user computes from the time of entering a state, where the formula should have done so."""

import numpy as np
import pandas as pd
import pytest

import jointva as jv


def subjects():
    rng = np.random.default_rng(3)
    x = rng.integers(0, 2, 300)
    onset = rng.exponential(size=300) / np.exp(-1.5 + x)
    death = onset + rng.exponential(size=300) / np.exp(-2.5 + 2 * (onset > 2))
    table = pd.DataFrame({"id": range(300), "x": x, "onset": onset, "late": onset > 2, "z": rng.normal(size=300)})
    return table.assign(end=np.minimum(onset, 8), ill=onset < 8, stop=np.minimum(death, 8), dead=death < 8)


def model(term, later_rows=None, **options):
    well = subjects()
    ill = well[well["ill"]] if later_rows is None else later_rows
    later = f"Surv(onset, stop, dead) ~ {term}"
    events = {
        "ill": jv.Event("Surv(end, ill) ~ x", well, transition=("well", "ill"), baseline="constant"),
        "later": jv.Event(later, ill, transition=("ill", "dead"), timescale="gap", baseline="constant", **options),
    }
    return jv.JointModel(events=events, time="t", id="id")


def test_standardising_warns_of_one():
    with pytest.warns(jv.DataWarning, match="'late'.*time of entering a later state"):
        model("late").fit().standardise("x", times=6, alpha=None)
    model("I(onset > 2) + z").fit().standardise("x", times=6, alpha=None)


def test_the_advice_for_the_start_of_split_rows_gives_the_fit_of_whole_rows():
    ill = subjects().query("ill").assign(entered=lambda rows: rows["onset"])
    middle = (ill["onset"] + ill["stop"]) / 2
    split = pd.concat([ill.assign(stop=middle, dead=False), ill.assign(onset=middle)], ignore_index=True)
    with pytest.warns(jv.DataWarning, match="'onset' changes from row to row.*previous="):
        model("onset", split)
    advised = model("entered", split, previous="entered").fit()
    np.testing.assert_allclose(advised.params, model("onset").fit().params, atol=1e-4)
