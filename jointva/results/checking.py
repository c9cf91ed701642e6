"""Checking a fit."""

from .predicting import Predicting


class Checking(Predicting):
    pass
