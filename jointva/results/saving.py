"""Saving a fit."""

from .core import Core


class Saving(Core):
    pass
