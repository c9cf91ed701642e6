"""Plotting a fit."""

from .checking import Checking


class Plotting(Checking):
    pass
