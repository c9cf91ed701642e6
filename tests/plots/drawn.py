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
