"""Turns a fit's tables into the sections of its summary."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ..estimation.layout import Key
from .overview import Overview, PartOverview
from .summary import Section, number


def with_hazard_ratios(table: pd.DataFrame, overview: Overview) -> pd.DataFrame:
    events = {part.name: part.baseline_terms for part in overview.parts if part.is_event}
    has_ratio = np.array([part in events and term not in events[part] for part, term in table.index], dtype=bool)
    with np.errstate(over="ignore"):
        ratios = np.where(has_ratio[:, None], np.exp(table[["coef", "lower", "upper"]].to_numpy()), np.nan)
    return table.assign(hazard_ratio=ratios[:, 0], hazard_ratio_lower=ratios[:, 1], hazard_ratio_upper=ratios[:, 2])


def _limits(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def part_section(part: PartOverview, table: pd.DataFrame, fixed: Collection[Key], alpha: float) -> Section:
    rows = []
    for key, (coef, se, z, p, lower, upper, *ratios) in zip(table.index, table.to_numpy(), strict=True):
        if key[0] == part.name:
            tests = ["", ""] if np.isnan(z) else [f"{z:.3f}", f"{p:.3f}"]
            spread = ["fixed", "", "", "", ""] if key in fixed else [number(se), *tests, number(lower), number(upper)]
            rows.append([key[1], number(coef), *spread, *(number(ratio, 3) for ratio in ratios[: 3 * part.is_event])])
    header = ["coef", "std err", "z", "P>|z|", *_limits(alpha), *(["HR", *_limits(alpha)] if part.is_event else [])]
    return Section(f"{'Event' if part.is_event else 'Marker'} {part.name}: {part.formula}", part.facts, header, rows)


def component_section(table: pd.DataFrame, fixed: Collection[Key], at_edge: np.ndarray, alpha: float) -> Section:
    rows = []
    for key, values, edge in zip(table.index, table.to_numpy(), at_edge, strict=True):
        spread = (
            ["fixed" if key in fixed else "boundary", "", ""] if edge or key in fixed else [*map(number, values[1:])]
        )
        rows.append([f"{key[0]}: {key[1]}", number(values[0]), *spread])
    return Section("Variance components", (), ["estimate", "std err", *_limits(alpha)], rows)
