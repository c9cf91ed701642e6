"""Equations that theta must satisfy: structural zeros, and whatever is held fixed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .layout import ParameterLayout
from .names import Key


class _HeldCorrelation(NamedTuple):
    """The equation covariance = correlation * sqrt(variance * variance), which is not linear in theta."""

    forms: np.ndarray  # (3, parameters): forms @ theta gives the covariance and the two variances
    correlation: float


@dataclass(frozen=True)
class Constraints:
    """The linear equations ``forms @ theta = targets``, followed by one equation for each held correlation."""

    forms: np.ndarray  # (linear equations, parameters), with rows of length one
    targets: np.ndarray
    correlations: tuple[_HeldCorrelation, ...] = ()

    @classmethod
    def structural(cls, layout: ParameterLayout) -> "Constraints":
        """Returns the constraints that the model itself sets: the zeros within the blocks of Psi, and ones in Sigma."""
        zeros = layout.structural_zeros
        ones = layout.unit_variance_positions
        forms = (np.append(zeros, ones)[:, None] == np.arange(len(layout))).astype(float)
        return cls(forms, np.append(np.zeros(len(zeros)), np.ones(len(ones))))

    def __len__(self) -> int:
        return len(self.targets) + len(self.correlations)

    def _with_linear(self, form: np.ndarray, target: float) -> "Constraints":
        """Returns these constraints and ``form @ theta = target``."""
        length = np.linalg.norm(form)
        forms = np.vstack([self.forms, form / length])
        targets = np.append(self.targets, target / length)
        return replace(self, forms=forms, targets=targets)

    def holding(self, layout: ParameterLayout, key: Key, value: float) -> "Constraints":
        """Returns these constraints and one that holds a reported parameter at a value in the user's units."""
        if key in layout.keys:
            position = layout.keys.index(key)
            return self._with_linear(layout.transform[position], value - layout.shift[position])

        _, is_residual, i, j = layout.component(key)
        forms = layout.covariance_forms(is_residual, [i, i, j], [j, i, j])
        if i == j or value == 0:  # a standard deviation fixes a variance, and a zero correlation a covariance
            return self._with_linear(forms[0], value**2)

        # The variances' forms are scaled to length one, and the covariance's so that the correlation stays the same.
        lengths = np.linalg.norm(forms[1:], axis=1)
        forms /= np.append(np.sqrt(lengths.prod()), lengths)[:, None]
        return replace(self, correlations=(*self.correlations, _HeldCorrelation(forms, value)))

    def residuals(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns by how much theta misses each equation, and the gradients of that, (equations, parameters)."""
        residuals = [self.forms @ theta - self.targets]
        gradients = [self.forms]
        for forms, correlation in self.correlations:
            covariance, variance_i, variance_j = forms @ theta
            required = correlation * np.sqrt(variance_i * variance_j)
            residuals.append(np.array([covariance - required]))
            gradient = forms[0] - 0.5 * required * (forms[1] / variance_i + forms[2] / variance_j)
            gradients.append(gradient[None])
        return np.concatenate(residuals), np.vstack(gradients)

    def curvature(self, theta: np.ndarray, multipliers: np.ndarray) -> np.ndarray | float:
        """Returns the sum of the equations' Hessians, each times its Lagrange multiplier; 0.0 if all are linear."""
        total: np.ndarray | float = 0.0
        n_linear = len(self.targets)
        for (forms, correlation), multiplier in zip(self.correlations, multipliers[n_linear:], strict=True):
            _, variance_i, variance_j = forms @ theta
            contrast = forms[1] / variance_i - forms[2] / variance_j
            scale = 0.25 * multiplier * correlation * np.sqrt(variance_i * variance_j)
            total = total + scale * np.outer(contrast, contrast)
        return total
