"""One shard's share of the objective, in the kernels' parameters."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ..design.shard_design import PackedShard
from ..parameters.layout import SymmetricEntries
from ..quadrature.rules import QuadratureSpec
from .entry import EntryTerm
from .integral import Integral, KernelValues


class SiteAction(Enum):
    """What becomes of the subjects' last solutions before a call."""

    LEAVE, KEEP, FORGET = range(3)


class EvaluationRequest(NamedTuple):
    """All that a share needs to know, so that one made anew after a worker's loss gives the same result."""

    values: KernelValues
    tolerance: float
    time_level: int
    main: QuadratureSpec | None  # None leaves the term out
    entry: QuadratureSpec | None
    sites: SiteAction


class ShardObjective:
    def __init__(
        self,
        psi: SymmetricEntries,
        n_beta: int,
        weight_unit: float,
        packed: PackedShard,
        copies: np.ndarray | None = None,
    ) -> None:
        """``copies`` multiplies the subjects' weights."""
        self.packed, self.weights = packed, packed.cohort.weights / weight_unit * (1 if copies is None else copies)
        self._psi, self._n_beta = psi, n_beta
        self._level: int | None = None
        rows, design_info = packed.cohort.markers, packed.design_info
        log_scales = [
            np.log(own.scale) * self.weights[r.subject[r.visit >= 0]].sum()
            for own, r in zip(design_info.markers, rows, strict=True)
        ]
        self.constant = float(self.weights @ packed.observed.offset - sum(log_scales))

    def _set_level(self, level: int) -> None:
        packed, design_info = self.packed, self.packed.design_info
        hazards = packed.hazards(level)
        if self._level is None:
            loadings, kinds = (
                design_info.links.loadings,
                packed.observed.kinds if design_info.specs.has_densities else None,
            )
            self.main = Integral(packed.visits, hazards.follow_up, loadings, self._psi, self._n_beta, kinds)
            self.entry = None if hazards.before_entry is None else EntryTerm(hazards, self.main, loadings)
        self._level, self.main.hazards, self.main.weights = level, hazards.follow_up, packed.in_lanes(self.weights)
        if self.entry is not None and hazards.before_entry is not None:
            self.entry.integral.hazards, self.entry.integral.weights = hazards.before_entry, self.main.weights

    def prepare(self, call: EvaluationRequest, n_threads: int) -> tuple[Integral | None, EntryTerm | None]:
        """The terms that the call asks for."""
        if call.time_level != self._level:
            self._set_level(call.time_level)
        terms: list[tuple[Integral, QuadratureSpec | None, EntryTerm | None]] = [(self.main, call.main, None)]
        for integral, choice, entry in terms + (
            [] if self.entry is None else [(self.entry.integral, call.entry, self.entry)]
        ):
            integral.n_threads = n_threads
            if call.sites is SiteAction.KEEP:
                integral.keep_sites()
            elif call.sites is SiteAction.FORGET:
                integral.forget_sites()
            if integral.is_cold and choice is not None:
                integral.warm_up(call.values if entry is None else entry.reduce(call.values))
            integral.rule = (choice or QuadratureSpec()).rule
        return None if call.main is None else self.main, None if call.entry is None else self.entry

    def evaluate(self, call: EvaluationRequest, n_threads: int) -> np.ndarray:
        """The value, followed by the gradient."""
        main, entry = self.prepare(call, n_threads)
        sums = np.zeros(1 + self.main.offsets[-1]) if main is None else main.evaluate(call.values, call.tolerance)
        if entry is not None and np.isfinite(sums).all():
            sums -= entry.evaluate(call.values, call.tolerance)
        sums[0] += self.constant
        return sums

    def hessian(self, call: EvaluationRequest, accurate: bool, stride: int, n_threads: int) -> np.ndarray:
        """With the bound in place of the main integral; also in place of the entry term unless ``accurate``."""
        entry = self.prepare(call, n_threads)[1]
        hessian = self.main.bound_hessian(call.values, call.tolerance, stride)
        return hessian if entry is None else hessian - entry.hessian(call.values, call.tolerance, accurate, stride)

    def scores(self, call: EvaluationRequest, n_threads: int) -> np.ndarray:
        """(subjects, derivatives): each subject's weighted share of the gradient."""
        entry = self.prepare(call, n_threads)[1]
        shard_objectives = self.main.evaluate_each(call.values, call.tolerance)
        if entry is not None:
            shard_objectives -= entry.evaluate_each(call.values, call.tolerance)
        return self.packed.by_subject(shard_objectives)[:, 1:]

    def score_products(self, call: EvaluationRequest, n_threads: int) -> np.ndarray:
        """The weighted cross-product of a one and the subjects' own scores."""
        roots = np.sqrt(self.weights)[:, None]
        rows = np.hstack([roots, self.scores(call, n_threads) / np.where(roots > 0, roots, 1.0)])
        return rows.T @ rows

    def moments(self, call: EvaluationRequest) -> tuple[np.ndarray, ...]:
        """The random effects' conditional means (subjects, d) and covariances (subjects, d, d)."""
        self.prepare(call, 1)
        return tuple(map(self.packed.by_subject, self.main.moments(call.values, call.tolerance)))
