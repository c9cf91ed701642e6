"""The values that a call such as ``value(bili)`` takes among the fitted subjects, while they are at risk."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..design.events import on_event_clock
from ..design.features import Association, AssociationFactor, Feature
from ..design.hazard_columns import HazardColumns
from ..design.hazards import Hazard
from ..design.shard_design import ShardDesign
from ..fitted.linear_predictor import combination_predictor
from ..fitted.model import FittedModel
from ..formula.columns import Columns
from ..formula.expressions import Expression
from ..formula.factors import Factor
from ..parameters.model_parameters import ModelParameters

_MOST_ROWS = 5_000  # of a shard's follow-up that are looked at


def _shard_values(
    parameters: ModelParameters, event: int, feature: Feature, shard: ShardDesign, effects: np.ndarray
) -> np.ndarray:
    """Returns the feature in the middle and at the end of rows of follow-up, as (2, rows)."""
    specs = parameters.specs
    # A hazard whose only association is the feature itself
    alone = replace(
        specs.events[event],
        multipliers=Columns(((Factor(feature.name, Expression(constant=1.0)),),), specs.options.time),
        associations=(Association(feature.name, (AssociationFactor(feature.name, (feature,)),)),),
    )
    columns = HazardColumns(alone, specs.markers, specs.mean_association)
    predictor = combination_predictor(parameters, columns, columns.of_associations[0])

    rows = shard.cohort.events[event]
    rows = rows[rows.start < rows.stop]
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    hazard = Hazard(columns, shard.cohort, rows, specs.options.origin)
    values = []
    for t in (0.5 * (rows.start + rows.stop), rows.stop):
        points = hazard.points(np.arange(len(rows)), on_event_clock(rows, t), np.ones(len(rows)))
        values.append(predictor.at(hazard.columns_at(points), predictor.column_weights(effects[rows.subject])))
    return np.array(values)


def linked_values(fit: FittedModel, event: int, feature: Feature) -> np.ndarray:
    """Returns the subjects' fitted values of a feature, in the middle and at the end of follow-up, as (2, rows)."""
    design = fit.require_problem().design
    _, effects, _ = fit.conditional_moments
    of_shard = partial(_shard_values, fit.parameters, event, feature)
    return np.hstack(design.shards.collect(of_shard, design.by_shard(effects)))
