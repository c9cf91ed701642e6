"""Studies in which each subject has several units, for the validation page and the stress study.

The data are drawn here, and not by the package. Every log hazard is a straight line in time.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

import jointva as jv

_END = 6.0  # of the study
_MARKER = (1.0, 0.3)  # the intercept and the slope of its mean


def _draw_times(rng: np.random.Generator, level: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Inverts the cumulative hazards of exp(level + slope t). A falling hazard may never bring its event."""
    inside = slope * rng.exponential(size=level.shape) * np.exp(-level)
    return np.where(inside > -1, np.log1p(np.maximum(inside, -1 + 1e-15)) / slope, np.inf)


def two_eyes(seed: int, varied: bool) -> tuple[dict, dict]:
    """One eye of each subject is treated, and the two share a frailty. There is no marker."""
    rng = np.random.default_rng(seed)
    n, level, effect, sd, trend = 400, -2.2, -0.8, 1.0, 0.1
    if varied:
        n = int(rng.integers(80, 601))
        level, effect, sd = rng.uniform([-3.5, -1.5, 0.4], [-1.0, 0.0, 1.8])

    treated = (rng.integers(0, 2, n)[:, None] == [0, 1]).astype(int)
    times = _draw_times(rng, level + effect * treated + sd * rng.normal(size=(n, 1)), np.array(trend))
    censoring = rng.uniform(0.4 * _END, _END, (n, 1))
    eyes = {
        "id": np.repeat(np.arange(n), 2),
        "eye": np.tile(["left", "right"], n),
        "trt": treated.ravel(),
        "stop": np.minimum(times, censoring).ravel(),
        "status": (times < censoring).ravel(),
    }
    blind = jv.Event("Surv(stop, status) ~ trt + (1 | id)", unit="eye", baseline="gompertz")
    truth = {"Intercept": level, "trt": effect, "t": trend, "sd(frailty)": sd}
    arguments = {"events": {"blind": blind}, "data": pd.DataFrame(eyes), "time": "t"}
    return arguments, {("blind", term): float(value) for term, value in truth.items()}


def teeth(seed: int, varied: bool) -> tuple[dict, dict]:
    """One to four teeth share a frailty and a marker, and death ends their follow-up.

    Entry is late, and a subject enters only if they and all their teeth have lasted until then.
    """
    rng = np.random.default_rng(seed)
    n, level, effect, association, sd, error, latest_entry = 400, -2.4, 0.5, 0.6, 0.8, 0.4, 1.0
    if varied:
        n = int(rng.integers(80, 601))
        level, association, sd, error = rng.uniform([-3.5, 0.0, 0.4, 0.2], [-1.8, 1.2, 1.4, 1.2])
        latest_entry = float(rng.choice([0.0, 1.0, 2.0]))
    of_death = 0.4

    n_drawn = 20 * n
    is_present = np.arange(4) < rng.integers(1, 5, (n_drawn, 1))
    molar = rng.integers(0, 2, (n_drawn, 4))
    intercept, slope, frailty = rng.normal(size=(3, n_drawn, 1)) * np.array([0.8, 0.15, sd])[:, None, None]
    loss = _draw_times(rng, level + effect * molar + association * intercept + frailty, 0.05 + association * slope)
    death = _draw_times(rng, -2.8 + of_death * intercept, 0.1 + of_death * slope)
    entry = rng.uniform(0, latest_entry, (n_drawn, 1))
    end = np.minimum(death, rng.uniform(0.6 * _END, _END, (n_drawn, 1)))
    ids = np.flatnonzero(((loss > entry) | ~is_present).all(axis=1) & (death > entry)[:, 0])[:n]

    position, tooth = np.nonzero(is_present[ids])
    row = ids[position]
    tooth_rows = {"id": row, "tooth": tooth, "molar": molar[row, tooth], "entry": entry[row, 0]}
    tooth_rows |= {"stop": np.minimum(loss, end)[row, tooth], "lost": (loss < end)[row, tooth]}
    subjects = {"id": ids, "entry": entry[ids, 0], "end": end[ids, 0], "dead": (death == end)[ids, 0]}

    times = entry + np.arange(_END)
    position, visit = np.nonzero((times < end)[ids])
    row = ids[position]
    t = times[row, visit]
    y = _MARKER[0] + intercept[row, 0] + (_MARKER[1] + slope[row, 0]) * t + rng.normal(0, error, len(t))

    of_teeth = "Surv(entry, stop, lost) ~ molar + value(y) + (1 | id)"
    arguments = {
        "markers": {"y": "y ~ t + (t | id)"},
        "events": {
            "loss": jv.Event(of_teeth, pd.DataFrame(tooth_rows), unit="tooth", baseline="gompertz"),
            "death": jv.Event("Surv(entry, end, dead) ~ value(y)", pd.DataFrame(subjects), baseline="gompertz"),
        },
        "data": pd.DataFrame({"id": row, "t": t, "y": y}),
        "time": "t",
    }
    truth = {
        ("y", "t"): _MARKER[1],
        ("loss", "Intercept"): level,
        ("loss", "molar"): effect,
        ("loss", "value(y)"): association,
        ("loss", "sd(frailty)"): sd,
        ("death", "value(y)"): of_death,
    }
    return arguments, {key: float(value) for key, value in truth.items()}


KINDS: dict[str, Callable[[int, bool], tuple[dict, dict]]] = {
    "two eyes": two_eyes,
    "teeth, a marker, death and late entry": teeth,
}
