"""A model's parameters in the user's units, arranged to multiply the columns of its parts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .blueprint import Specs


@dataclass(frozen=True, eq=False)
class Natural:
    """With ``z, candidates, offset = hazard.raw(points)`` and random effects O, the log hazard of event e is

    ``z_coefficients(e) @ z + offset + (links(e) @ O) @ candidates``.
    """

    specs: Specs
    coefficients: np.ndarray  # in the order of a fit's params
    psi: np.ndarray  # of the markers' random effects and then the frailties
    sigma: np.ndarray  # of the Gaussian markers' errors

    @cached_property
    def _by_part(self) -> list[np.ndarray]:
        sizes = [len(own) for marker in self.specs.markers for own in (marker.fixed.names, marker.family_terms)]
        sizes += [len(own) for event in self.specs.events for own in (event.fixed.names, event.associations)]
        return np.split(self.coefficients, np.cumsum(sizes)[:-1])

    def beta(self, marker: int) -> np.ndarray:
        return self._by_part[2 * marker]

    def kappa(self, marker: int) -> np.ndarray:
        return self._by_part[2 * marker + 1]

    def effects(self, marker: int) -> slice:
        """Where a marker's random effects lie in O."""
        ends = np.cumsum([0, *(len(own.random.names) for own in self.specs.markers)])
        return slice(ends[marker], ends[marker + 1])

    def z_coefficients(self, event: int) -> np.ndarray:
        columns, (gamma, alpha) = self.specs.hazards[event], self._by_part[2 * (len(self.specs.markers) + event) :][:2]
        means = [
            weight * np.append(self.beta(link.marker), np.ones(len(self.specs.markers[link.marker].offsets.names)))
            for link, weight, _ in zip(columns.event.associations, alpha, columns.means, strict=False)
        ]
        return np.concatenate([gamma[columns.order], *means])

    def links(self, event: int) -> np.ndarray:
        """(candidates, random effects)"""
        columns, alpha = self.specs.hazards[event], self._by_part[2 * (len(self.specs.markers) + event) + 1]
        links = np.zeros((columns.n_candidates, len(self.psi)))
        if columns.event.has_frailty:
            links[0, len(self.psi) - sum(own.has_frailty for own in self.specs.events[event:])] = 1.0
        for link, weight, own in zip(columns.event.associations, alpha, columns.candidates_of, strict=True):
            links[own, self.effects(link.marker)] += weight * np.eye(own.stop - own.start)
        return links
