"""A fitted joint model. Each file adds one kind of method to it."""

from .anova import anova
from .core import Estimates
from .fit import JointResults

__all__ = ["Estimates", "JointResults", "anova"]
