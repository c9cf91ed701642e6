"""Equations that theta must satisfy: structural zeros, and whatever is held fixed."""

from dataclasses import dataclass, replace

import numpy as np

from .layout import ParameterLayout
from .names import Key


@dataclass(frozen=True)
class Constraints:
    forms: np.ndarray  # forms @ theta = targets
    targets: np.ndarray
    # Each is (forms for a covariance and the two variances, the correlation that they must give).
    correlations: tuple[tuple[np.ndarray, float], ...] = ()

    @classmethod
    def structural(cls, layout: ParameterLayout) -> "Constraints":
        zeros = layout.structural_zeros
        return cls((zeros[:, None] == np.arange(len(layout))).astype(float), np.zeros(len(zeros)))

    def __len__(self) -> int:
        return len(self.targets) + len(self.correlations)

    def _with_form(self, form: np.ndarray, target: float) -> "Constraints":
        length = np.linalg.norm(form)
        return replace(
            self, forms=np.vstack([self.forms, form / length]), targets=np.append(self.targets, target / length)
        )

    def holding(self, layout: ParameterLayout, key: Key, value: float) -> "Constraints":
        """These, and a coefficient, standard deviation or correlation at a value in the user's units."""
        if key in layout.keys:
            place = layout.keys.index(key)
            return self._with_form(layout.transform[place], value - layout.shift[place])
        _, is_residual, i, j = next(component for component in layout.components if component.key == key)
        forms = layout.covariance_forms(is_residual, [i, i, j], [j, i, j])
        if i == j or value == 0:
            return self._with_form(forms[0], value**2)
        lengths = np.linalg.norm(forms[1:], axis=1)
        forms /= np.append(np.sqrt(lengths.prod()), lengths)[:, None]
        return replace(self, correlations=(*self.correlations, (forms, value)))

    def residuals(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is left of each equation, and its gradient."""
        values, gradients = [self.forms @ theta - self.targets], [self.forms]
        for forms, correlation in self.correlations:
            cross, a, b = forms @ theta
            expected = correlation * np.sqrt(a * b)
            values.append(np.array([cross - expected]))
            gradients.append((forms[0] - 0.5 * expected * (forms[1] / a + forms[2] / b))[None])
        return np.concatenate(values), np.vstack(gradients)

    def curvature(self, theta: np.ndarray, multipliers: np.ndarray) -> np.ndarray | float:
        """The equations' Hessians, weighted and summed."""
        total: np.ndarray | float = 0.0
        for (forms, correlation), weight in zip(self.correlations, multipliers[len(self.targets) :], strict=True):
            _, a, b = forms @ theta
            contrast = forms[1] / a - forms[2] / b
            total = total + 0.25 * weight * correlation * np.sqrt(a * b) * np.outer(contrast, contrast)
        return total
