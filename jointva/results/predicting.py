"""Predicting a fit."""

from .inference import Inference


class Predicting(Inference):
    pass
