"""Simulating a fit."""

from .core import Core


class Simulating(Core):
    pass
