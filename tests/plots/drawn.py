"""Reads back what a plot holds."""

import numpy as np


def lines(ax):
    """The points of each line, without those that are only keys of the legend."""
    return [line.get_xydata() for line in ax.lines if len(line.get_xdata())]


def named(ax, label):
    return next(line.get_xydata() for line in ax.lines if line.get_label() == label)


def band(ax, place=0):
    """(times, 2): the lower and upper edge."""
    x, y = ax.collections[place].get_paths()[0].vertices.T
    return np.array([(y[x == t].min(), y[x == t].max()) for t in np.unique(x)])


def step_at(points, times):
    return points[np.searchsorted(points[:, 0], times, side="right") - 1, 1]


def legend(ax):
    box = ax.get_legend()
    return [text.get_text() for text in (box.get_title(), *box.get_texts()) if text.get_text()]


def band_at(ax, times, place=0):
    """(times, 2): the lower and upper edge of a stepped band, at times between its steps."""
    x, y = ax.collections[place].get_paths()[0].vertices.T
    return np.array([np.sort(y[:-1][(x[:-1] < t) != (x[1:] < t)]) for t in times])


def is_on_figure(ax):
    """Whether the panel and all its labels lie within the figure, to a pixel."""
    ax.figure.draw_without_rendering()
    box, page = ax.get_tightbbox(), ax.figure.bbox.padded(1)
    return page.contains(box.x0, box.y0) and page.contains(box.x1, box.y1)
