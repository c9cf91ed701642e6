"""The table of numbers at risk below a plot of survival."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties

from ..prediction.product_limit import AtRiskRows, risk_starts
from .canvas import escaped, wrapped
from .room import in_points

_FONT_SIZE = "small"
_LINE_SPACING = 1.35  # times the font size
_DIGIT_WIDTH = 0.64  # times the font size
_LETTER_WIDTH = 0.55  # on average, times the font size
_LONGEST_NAME_BESIDE = 16  # characters; with longer ones, each name has a line of its own above its numbers
_LARGEST_SHARE = 0.6  # of the panel's height, for a table that the caller did not ask for


def numbers_at_risk(events: Sequence[AtRiskRows], times: np.ndarray) -> list[int]:
    """Counts, without weights, the subjects who are at risk of any of the events just before each time."""
    subject = np.concatenate([rows.subject for rows in events])
    start = np.concatenate([risk_starts(rows) for rows in events])
    stop = np.concatenate([rows.stop for rows in events])
    return [len(np.unique(subject[(start < time) & (time <= stop)])) for time in times]


def _in_points(font_size: str | float) -> float:
    """Returns a font size, which may be a word such as "small", in points."""
    return FontProperties(size=font_size).get_size_in_points()


def _names_fit_beside(names: Sequence[str]) -> bool:
    return max(len(name) for name in names) <= _LONGEST_NAME_BESIDE


def table_fits(panel: Axes, names: Sequence[str]) -> bool:
    """Tells whether a table of these groups would leave enough of a panel for the curves."""
    n_lines = 1 + len(names) * (1 if _names_fit_beside(names) else 2)
    return n_lines * _LINE_SPACING * _in_points(_FONT_SIZE) < _LARGEST_SHARE * in_points(panel, panel.bbox.height)


def round_times(panel: Axes, n_subjects: int) -> np.ndarray:
    """Returns round times within the panel's range, far enough apart for counts up to ``n_subjects``."""
    low, high = panel.get_xlim()
    n_characters = max(len(f"{n_subjects:,}"), len(f"{high:.0f}"), 4) + 2
    n_gaps = in_points(panel, panel.bbox.width) / (n_characters * _DIGIT_WIDTH * _in_points(_FONT_SIZE))
    times = np.asarray(ticker.MaxNLocator(int(np.clip(n_gaps, 2, 8)), steps=[1, 2, 5, 10]).tick_values(low, high))
    times = times.round(12)  # so that a tick at 0.6 is not a little later than an event at 0.6
    return times[(times >= low) & (times <= high)]


def draw_numbers_at_risk(panel: Axes, by_group: Mapping[str, Sequence[AtRiskRows]], times: np.ndarray) -> None:
    """Marks the times on the axis, and writes each group's numbers at risk below them."""
    panel.set_xticks(times)
    font_size = _in_points(_FONT_SIZE)
    line_height = _LINE_SPACING * font_size
    texts = {name: [f"{count:,}" for count in numbers_at_risk(events, times)] for name, events in by_group.items()}
    overhang = max(len(row[0]) for row in texts.values()) * _DIGIT_WIDTH * font_size / 2  # of the first column
    characters_in_line = max(int(in_points(panel, panel.bbox.width) / (_LETTER_WIDTH * font_size)), 10)

    def write(text: str, time: float | None, right: float, down: float, **style: Any) -> None:
        """Writes at a time, or at the panel's left edge, moved right and down by so many points."""
        anchor = "axes fraction" if time is None else panel.get_xaxis_transform()
        position = (0.0 if time is None else time, 0.0)
        style |= {"fontsize": _FONT_SIZE, "va": "baseline", "usetex": False, "annotation_clip": time is not None}
        panel.annotate(escaped(text), position, (right, -down), xycoords=anchor, textcoords="offset points", **style)

    settings = mpl.rcParams
    depth = settings["xtick.major.size"] + settings["xtick.major.pad"] + _in_points(settings["xtick.labelsize"])
    depth += settings["axes.labelpad"] + _in_points(settings["axes.labelsize"]) + line_height
    write("Number at risk", None, -overhang, depth, fontweight="bold")
    for name, row in texts.items():
        depth += line_height
        if _names_fit_beside(list(texts)):
            write(name, None, -overhang - font_size, depth, ha="right")
        else:
            for line in wrapped(name, characters_in_line).split("\n"):
                write(line, None, -overhang, depth, fontstyle="italic")
                depth += line_height
        for time, text in zip(times, row, strict=True):
            write(text, time, 0, depth, ha="center")
