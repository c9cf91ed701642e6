"""Checks that a model whose design could be built means what it seems to, and has a finite hazard.

Each check first looks at the formulas alone, and reads rows only where they leave a doubt. An ordinary model therefore
pays next to nothing.
"""

from operator import attrgetter

from ..build import Design
from .entry import check_entry
from .immortal_time import check_immortal_time
from .long_lags import warn_of_long_lags
from .lookalikes import warn_of_lookalikes
from .omitted_means import warn_of_omitted_mean_terms
from .own_response import check_own_response
from .pinned_associations import warn_of_pinned_associations
from .plausibility import warn_of_implausible_times
from .two_states import warn_of_two_states_at_once
from .unbounded_associations import refuse_unbounded_associations
from .units import check_units


def check_model(design: Design, association_is_default: bool) -> None:
    """Raises for a hazard that cannot be integrated, and warns of formulas that mislead."""
    specs = design.info.specs
    cohorts = design.shards.map(attrgetter("cohort"))
    time_scales_agree = warn_of_implausible_times(specs.readers, design.info.data_summary, cohorts)
    if time_scales_agree:  # advice on the origin would mislead while they differ
        check_immortal_time(specs, cohorts)
        check_entry(design.info, cohorts)
        warn_of_two_states_at_once(specs, cohorts)
        warn_of_long_lags(specs)
    check_own_response(specs)
    check_units(specs, cohorts)
    refuse_unbounded_associations(design)
    warn_of_lookalikes(design)
    warn_of_pinned_associations(design)
    if association_is_default and not design.info.specs.mean_association:
        warn_of_omitted_mean_terms(design)
