"""The terms that depend on a subject's random effects, in the form that the prediction kernel takes.

A term is a linear predictor at one node: a measurement, an event, or a point of a quadrature in time. Its columns are
built once. It is then evaluated at any value of the parameters, as the delta method needs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data import checks
from ..data.cohort import Cohort
from ..design.episodes import CENSORING_INTERVAL
from ..design.hazards import Hazard, HazardPoints
from ..design.info import DesignInfo, ModelSpec
from ..design.predictor_columns import PredictorColumns
from ..design.schedule import find_schedule
from ..fitted.linear_predictor import HazardPredictor, NonLinearPredictor, hazard_predictor, marker_predictor
from ..kernels.densities import FAR_THRESHOLD
from ..kernels.prediction.records import EVENT, LinearTerms
from ..kernels.records import CENSORING_INTERVALS, HAZARD, density_kind
from ..parameters.layout import ParameterLayout
from ..parameters.model_parameters import ModelParameters

AT_PREDICTION_TIME = " at a time to predict for"  # says when, in the message about a column that is not finite

_NO_RESPONSES = np.empty((0, 4))
_NO_SLOTS = np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class WhitenedPredictors:
    """The parts' linear predictors at one value of the parameters, as functions of a standard normal vector."""

    parameters: ModelParameters
    parts: list[HazardPredictor]  # the markers and then the events
    design_info: DesignInfo
    root: np.ndarray  # the random effects are this matrix times that vector

    @classmethod
    def of(cls, design_info: DesignInfo, layout: ParameterLayout, theta: np.ndarray) -> "WhitenedPredictors":
        specs = design_info.specs
        parameters = layout.model_parameters(specs, theta)

        # The symmetric square root of Psi moves smoothly with theta, as finite differences need.
        eigenvalues, eigenvectors = np.linalg.eigh(layout.psi_entries.matrix(theta[layout.psi]) * layout.random_free)
        root = layout.effect_transform @ (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))) @ eigenvectors.T

        parts: list[HazardPredictor] = [marker_predictor(parameters, marker) for marker in range(len(specs.markers))]
        parts += [hazard_predictor(parameters, event) for event in range(len(specs.events))]
        return cls(parameters, [predictor.in_standard_normals(root) for predictor in parts], design_info, root)


class PartTerms(NamedTuple):
    """The terms of one kind from one marker or event, in order of subject. They make one block of `LinearTerms`."""

    kind: int  # the kernel's code for what to do with the linear predictor
    part: int  # the position among the markers and then the events
    subject: np.ndarray  # (nodes,)
    columns: PredictorColumns

    def as_rows(self, predictors: WhitenedPredictors, out: np.ndarray | None = None) -> np.ndarray:
        """Returns (nodes, 1 + random effects): the linear predictor's fixed part, and then its slopes.

        For a non-linear hazard that leaves out the non-linear associations, whose `argument_rows` complete it.
        """
        predictor = predictors.parts[self.part]
        linear = predictor.linear if isinstance(predictor, NonLinearPredictor) else predictor
        return linear.as_rows(self.columns, out)

    def argument_rows(self, predictors: WhitenedPredictors) -> list[np.ndarray]:
        """Returns the same rows for each standardised argument of a non-linear hazard, and none for any other part."""
        predictor = predictors.parts[self.part]
        if not isinstance(predictor, NonLinearPredictor):
            return []
        design_info = predictors.design_info
        scales = design_info.hazards[self.part - len(design_info.markers)].arguments
        by_argument = []
        for argument, scale in zip(predictor.arguments, scales, strict=True):
            rows = argument.as_rows(self.columns)
            rows[:, 0] -= scale.centre
            by_argument.append(rows / scale.spread)
        return by_argument


def hazard_terms(
    kind: int, event: int, hazard: Hazard, points: HazardPoints, when: str = " during follow-up"
) -> PartTerms:
    """Returns an event's log hazard at some points, with the logarithm of each point's weight added to its offset."""
    part = len(hazard.columns.markers) + event
    with checks.in_part("event", hazard.event.name):
        columns = hazard.columns_at(points, when)
    with np.errstate(divide="ignore"):
        offset = columns.offset + np.log(points.weight)
    return PartTerms(kind, part, points.subject, columns._replace(offset=offset))


class StackedTerms:
    """Several blocks of `PartTerms` end to end, which evaluate to one `LinearTerms` for the kernel.

    ``slots`` is for future hazards. It says which of its block's and subject's sums each node adds to.
    """

    def __init__(self, blocks: Sequence[PartTerms], n_subjects: int, slots: np.ndarray = _NO_SLOTS) -> None:
        self.blocks = blocks
        self._slots = slots
        self._block_bounds = np.cumsum([0, *(len(block.subject) for block in blocks)])

        # In each block, the row at which each subject's terms start; and lastly the block's end.
        self._subject_bounds = np.zeros((len(blocks), n_subjects + 1), dtype=np.int64)
        for block, bounds, start in zip(blocks, self._subject_bounds, self._block_bounds[:-1], strict=True):
            np.cumsum(np.bincount(block.subject, minlength=n_subjects), out=bounds[1:])
            bounds += start

    def evaluate(self, predictors: WhitenedPredictors, responses: np.ndarray = _NO_RESPONSES) -> LinearTerms:
        """Returns the terms at one value of the parameters. ``responses`` belong to the leading density terms."""
        bounds = self._block_bounds
        rows = np.empty((bounds[-1], 1 + len(predictors.parameters.psi)))
        for block, start, stop in zip(self.blocks, bounds[:-1], bounds[1:], strict=True):
            block.as_rows(predictors, out=rows[start:stop])
        kinds = np.array([block.kind for block in self.blocks], dtype=np.int64)
        terms = LinearTerms(rows, self._subject_bounds, kinds, responses, self._slots)
        return self._with_links(terms, predictors) if predictors.parameters.specs.has_non_linear_links else terms

    def _with_links(self, terms: LinearTerms, predictors: WhitenedPredictors) -> LinearTerms:
        """Appends the arguments and the coefficients of each block that is a non-linear hazard."""
        first_terms = np.cumsum([0, *(len(columns.non_linear) for columns in predictors.parameters.specs.hazards)])
        rows = [terms.rows]
        first = list(terms.first)
        links = []
        coefficients = [np.empty(0)]
        for position, block in enumerate(self.blocks):
            predictor = predictors.parts[block.part]
            if not isinstance(predictor, NonLinearPredictor):
                continue
            first_term = first_terms[block.part - len(predictors.design_info.markers)]
            n_earlier = sum(map(len, coefficients))
            links.append((position, len(first), len(predictor.arguments), first_term, len(predictor.alpha), n_earlier))
            coefficients.append(predictor.coefficients_at(block.columns).T.ravel())
            for of_argument in block.argument_rows(predictors):
                first.append(terms.first[position] - terms.first[position, 0] + sum(map(len, rows)))
                rows.append(of_argument)
        if not links:
            return terms

        functions = predictors.design_info.link_functions
        return terms._replace(
            rows=np.concatenate(rows),
            first=np.array(first),
            links=np.array(links, dtype=np.int64),
            link_coefficients=np.concatenate(coefficients),
            link_terms=functions.terms,
            link_functions=functions.functions,
            link_cells=functions.cells,
        )


class _MeasuredTerms(NamedTuple):
    """Some of a marker's measurements, with their linear predictors."""

    terms: PartTerms
    y: np.ndarray
    n: np.ndarray  # as in `Measurements`: the trials, or the side of a detection limit


def _measured_terms(specs: ModelSpec, cohort: Cohort, marker: int, *, gaussian: bool) -> _MeasuredTerms:
    """Returns either a marker's Gaussian measurements or its density terms. Under a detection limit it has both."""
    spec = specs.markers[marker]
    rows = cohort.markers[marker]
    if spec.has_densities:
        rows = rows[(rows.visit >= 0) == gaussian]
    with checks.in_part("marker", spec.name):
        kind = density_kind(spec.family, spec.reader.options.link)
        terms = PartTerms(kind, marker, rows.subject, spec.at_rows(rows, cohort))
    return _MeasuredTerms(terms, rows.y, rows.n)


def visit_terms(specs: ModelSpec, cohort: Cohort) -> Callable[..., LinearTerms]:
    """Returns a function of the parameters that gives the Gaussian measurements' residuals, whitened within visits.

    Every visit has a row for each Gaussian marker. The row is zero if that marker was not measured. The random part of
    a residual standard deviation is taken as zero. The function's second argument picks some Gaussian markers, and the
    others' residuals and loadings then count as zero.
    """
    schedule = find_schedule(cohort)
    gaussian = specs.gaussian_markers
    n_markers = len(gaussian)
    measured = [_measured_terms(specs, cohort, marker, gaussian=True) for marker in gaussian]

    sigma_columns = [specs.markers[k].sigma_at_rows(cohort.markers[k], cohort) for k in gaussian]

    # Visits that saw the same markers share a Cholesky factor. Each such pattern is coded in the bits of an integer.
    bit_of_marker = 1 << np.arange(n_markers, dtype=np.int64)  # the default integer may have only 32 bits
    pattern_bits, pattern_of_visit = np.unique(schedule.seen[:, gaussian] @ bit_of_marker, return_inverse=True)
    is_seen = (pattern_bits[:, None] & bit_of_marker) != 0  # (patterns, markers)
    subject_bounds = n_markers * np.searchsorted(schedule.subject, np.arange(len(cohort) + 1))[None]

    def evaluate(predictors: WhitenedPredictors, is_picked: np.ndarray | None = None) -> LinearTerms:
        width = 1 + len(predictors.parameters.psi)
        rows = np.zeros((len(pattern_of_visit), n_markers, width))
        for position, (terms, y, _) in enumerate(measured):
            if is_picked is not None and not is_picked[position]:
                continue
            marker_rows = terms.as_rows(predictors)
            marker_rows[:, 0] = y - marker_rows[:, 0]
            if len(sigma_columns[position]):
                marker_rows *= np.exp(-predictors.parameters.delta(terms.part) @ sigma_columns[position])[:, None]
            rows[schedule.of_measurements[terms.part], position] = marker_rows

        sigma = np.where(is_seen[:, :, None] & is_seen[:, None], predictors.parameters.sigma, np.eye(n_markers))
        whitening = np.linalg.inv(np.linalg.cholesky(sigma))
        rows = whitening[pattern_of_visit] @ rows
        kinds = np.zeros(1, dtype=np.int64)
        return LinearTerms(rows.reshape(-1, width), subject_bounds, kinds, _NO_RESPONSES, _NO_SLOTS)

    return evaluate


def _density_arguments(specs: ModelSpec, parameters: ModelParameters, measured: _MeasuredTerms) -> np.ndarray:
    """Returns (measurements, 4): the y, n, a and b that kernels/densities.py takes.

    For an ordinal marker, a and b are the thresholds below and above the category. Under a detection limit, a is the
    error variance. Otherwise a is the family's one parameter, or zero if it has none.
    """
    terms, y, n = measured
    marker = terms.part
    kappa = parameters.kappa(marker)
    arguments = np.column_stack([y, n, np.zeros((len(y), 2))])
    if specs.markers[marker].family == "ordinal":
        thresholds = np.array([kappa[0] - FAR_THRESHOLD, *kappa, kappa[-1] + FAR_THRESHOLD])
        arguments[:, 2:] = thresholds[np.add.outer(y, [0, 1]).astype(np.intp)]
    elif specs.markers[marker].reader.is_gaussian:
        arguments[:, 2] = np.diag(parameters.sigma)[np.searchsorted(specs.gaussian_markers, marker)]
    else:
        arguments[:, 2] = kappa.sum()
    return arguments


def _follow_up_terms(specs: ModelSpec, cohort: Cohort, event: int, level: int) -> list[PartTerms]:
    """Returns one event's terms: its time at risk, its censoring intervals, and its events at known times."""
    columns = specs.hazards[event]
    rows = cohort.events[event]
    # Follow-up matters if it tells of the random effects, or of the path that the subject took.
    if not (columns.n_random_columns or specs.unseen_transition) or not len(rows):
        return []
    with checks.in_part("event", columns.event.name):
        hazard = Hazard(columns, cohort, rows, specs.options.origin)

    blocks = []
    segments = hazard.segments
    is_censoring_interval = segments.phase == CENSORING_INTERVAL
    for kind, is_of_kind in ((HAZARD, ~is_censoring_interval), (CENSORING_INTERVALS, is_censoring_interval)):
        if is_of_kind.any():
            segment, clock, weight = hazard.rule.nodes(segments.start[is_of_kind], segments.stop[is_of_kind], level)
            points = hazard.points(segments.row[is_of_kind][segment], clock, weight)
            blocks.append(hazard_terms(kind, event, hazard, points))
    if len(hazard.observed.t):
        blocks.append(hazard_terms(EVENT, event, hazard, hazard.observed, " at the event time"))
    return blocks


def past_terms(specs: ModelSpec, cohort: Cohort, level: int) -> Callable[[WhitenedPredictors], LinearTerms]:
    """Returns a function of the parameters that gives the rest of the history's terms.

    These are the measurements that are not Gaussian, the time at risk and the events. ``level`` is the refinement of
    the quadrature in time.
    """
    measured = [
        _measured_terms(specs, cohort, marker, gaussian=False)
        for marker, spec in enumerate(specs.markers)
        if spec.has_densities
    ]
    blocks = [measurements.terms for measurements in measured]
    for event in range(len(specs.events)):
        blocks += _follow_up_terms(specs, cohort, event, level)
    stacked = StackedTerms(blocks, len(cohort))

    def evaluate(predictors: WhitenedPredictors) -> LinearTerms:
        responses = (_density_arguments(specs, predictors.parameters, measurements) for measurements in measured)
        return stacked.evaluate(predictors, np.vstack([_NO_RESPONSES, *responses]))

    return evaluate
