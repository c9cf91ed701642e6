"""Warns of a lag that is longer than all follow-up, as one in days is in a model in years."""

from ...errors import DataWarning, warn
from ..info import ModelSpec


def warn_of_long_lags(specs: ModelSpec) -> None:
    """Warns of each call that never gets past the origin."""
    for event in specs.events:
        longest = event.end - specs.options.origin
        for call in dict.fromkeys(feature.name for feature in event.features if feature.lag >= longest):
            warn(
                f"In {event.name!r}, {call} is always read at the origin, since follow-up ends {longest:.4g} after "
                f"that. Give the lag in the unit of {specs.options.time!r}.",
                DataWarning,
            )
