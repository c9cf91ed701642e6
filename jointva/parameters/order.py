"""The one order of a model's parameters. Whatever needs a parameter's position asks `ParameterOrder`.

There are three vectors:

- The **coefficients** are reported as ``fit.params``. They run marker by marker (fixed effects, then the family's
  parameters or those of ``sigma=``) and then event by event (the formula's columns, then the associations).
- The **random effects** run marker by marker, go on with those of ``sigma=``, and end with the log frailties.
- **theta** is what the optimiser moves. Its five blocks are beta (the markers' fixed effects), Sigma (the errors'
  covariance), alpha (the associations), Psi (the random effects' covariance) and gamma (the hazards' own coefficients,
  followed by kappa, the families' parameters). In beta, a marker's fixed effects are followed by delta, the
  coefficients of its ``sigma=``.
"""

from collections.abc import Iterable, Sequence

from ..design.info import ModelSpec
from ..design.markers import sigma_positions
from ..design.structure import effect_positions
from ..formula.sigma import RANDOM_INTERCEPT
from .names import Key


def consecutive_slices(sizes: Iterable[int], start: int = 0) -> list[slice]:
    """Returns slices of these sizes that follow each other."""
    slices = []
    for size in sizes:
        slices.append(slice(start, start + size))
        start += size
    return slices


def within(block: slice, span: slice) -> slice:
    """Returns the position in theta of a span that is counted from the start of one of its blocks."""
    return slice(block.start + span.start, block.start + span.stop)


class ParameterOrder:
    """The position of each marker's and each event's parameters. Every list has an entry for each marker or event."""

    def __init__(self, specs: ModelSpec) -> None:
        markers = specs.markers
        events = specs.events

        # Among the coefficients
        self.keys: list[Key] = []
        self.fixed_effects: list[slice] = []
        self.family_parameters: list[slice] = []
        self.sigma_coefficients: list[slice] = []
        self.hazard_columns: list[slice] = []
        self.associations: list[slice] = []
        for marker in markers:
            self.fixed_effects.append(self._append(marker.name, marker.fixed.names))
            self.family_parameters.append(self._append(marker.name, marker.family_terms))
            self.sigma_coefficients.append(self._append(marker.name, marker.sigma_terms))
        for event in events:
            self.hazard_columns.append(self._append(event.name, event.fixed.names))
            self.associations.append(self._append(event.name, [term.name for term in event.associations]))

        # Among the random effects
        self.marker_effects, self.frailties = effect_positions(markers, events)
        self.effect_keys: list[Key] = [(marker.name, term) for marker in markers for term in marker.random.names]
        self.sigma_effects = sigma_positions(markers)
        self.effect_keys += [(markers[k].name, RANDOM_INTERCEPT) for k in self.sigma_effects]
        self.effect_keys += [(events[e].name, "frailty") for e in self.frailties]

        # Within the blocks of theta
        in_beta = [len(names) for marker in markers for names in (marker.fixed.names, marker.sigma_terms)]
        self.n_beta = sum(in_beta)
        self.n_alpha = sum(len(event.associations) for event in events)
        n_hazard_columns = sum(len(event.fixed.names) for event in events)
        self.n_gamma = n_hazard_columns + sum(len(marker.family_terms) for marker in markers)
        self.beta = consecutive_slices(in_beta)[::2]
        self.delta = consecutive_slices(in_beta)[1::2]
        self.alpha = consecutive_slices(len(event.associations) for event in events)
        self.gamma = consecutive_slices(len(event.fixed.names) for event in events)
        self.kappa = consecutive_slices((len(marker.family_terms) for marker in markers), start=n_hazard_columns)

    def _append(self, submodel: str, terms: Sequence[str]) -> slice:
        """Adds some coefficients to the keys, and returns their positions."""
        start = len(self.keys)
        self.keys += [(submodel, term) for term in terms]
        return slice(start, len(self.keys))
