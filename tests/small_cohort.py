"""A small simulated cohort with a bit of everything, in the tables that the oracle reads."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Cohort(NamedTuple):
    visits: pd.DataFrame  # markers a and b, each sometimes missing; dose changes between visits
    extra: pd.DataFrame  # marker c, at some of those visits and at times of its own
    deaths: pd.DataFrame
    dropouts: pd.DataFrame  # competes with death
    split: pd.DataFrame  # deaths in two rows each, between which w changes
    relapses: pd.DataFrame  # recurrent


def cohort(n=60, seed=1, late=False, origin=0.0):
    """With ``late``, most subjects enter after the origin, and only if they are still at risk."""
    rng = np.random.default_rng(seed)
    grid = np.linspace(0, 4, 2001)
    visits, extra, ends, split, relapses = [], [], [], [], []
    while len(ends) < n:
        own = {"id": len(ends) + 1, "x": rng.normal(), "g": float(rng.integers(2))}
        a0, a1, b0, c0, frailty = rng.normal(size=5) * [0.8, 0.4, 0.7, 0.6, 0.9]
        a1, b0, c0 = a1 + 0.15 * a0, b0 + 0.4 * a0, c0 - 0.3 * b0
        a = a0 + a1 * grid
        hazards = np.exp([-1.5 + 0.1 * grid + 0.4 * own["x"] + 0.6 * a - 0.3 * b0, -2.2 - 0.4 * a + 0.3 * own["g"]])
        times = [np.interp(rng.exponential(), np.cumsum(h) * grid[1], grid, right=np.inf) for h in hazards]
        start = rng.uniform(0, 1.2) * (late and rng.random() < 0.7)
        stop = min(*times, rng.uniform(2.5, 4))
        if stop < start + 0.02:
            continue
        died, left = stop == times[0], stop == times[1]
        ends.append(own | {"start": start, "stop": stop, "event": int(died), "left": int(left)})
        middle = rng.uniform(start, stop)
        split.append(own | {"start": start, "stop": middle, "event": 0, "w": rng.normal()})
        split.append(own | {"start": middle, "stop": stop, "event": int(died), "w": rng.normal()})

        cumulative = np.cumsum(np.exp(-0.3 + 0.3 * a + frailty)) * grid[1]
        low, high = np.interp([start, stop], grid, cumulative)
        edges = [start, *np.sort(np.interp(rng.uniform(low, high, rng.poisson(high - low)), cumulative, grid)), stop]
        for k in range(1, len(edges)):
            relapses.append(own | {"start": edges[k - 1], "stop": edges[k], "event": int(k < len(edges) - 1)})

        for t in [start, *np.sort(rng.uniform(start, stop, rng.poisson(1 + 1.2 * (stop - start))))]:
            errors, dose = 0.4 * (rng.normal(size=3) + 0.7 * rng.normal()), float(rng.integers(3))
            ya = 1 + 0.3 * t + 0.5 * own["x"] + 0.2 * dose + a0 + a1 * t + errors[0]
            yb = -1 - 0.2 * t + 0.4 * own["g"] + b0 + errors[1]
            ya, yb = np.where(rng.random(2) < [0.1, 0.25], np.nan, [ya, yb])
            visits.append(own | {"t": t, "dose": dose, "a": ya, "b": yb})
            shared = rng.random() < 0.5
            extra.append(own | {"t": t if shared else rng.uniform(start, stop), "c": 2 + c0 + errors[2]})

    def table(rows):
        frame = pd.DataFrame(rows)
        return frame.assign(**{label: frame[label] + origin for label in ("t", "start", "stop") if label in frame})

    ends = table(ends)
    deaths = ends.drop(columns="left")
    return Cohort(table(visits), table(extra), deaths, deaths.assign(event=ends["left"]), table(split), table(relapses))
