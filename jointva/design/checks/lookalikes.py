"""Warns of formulas that read as arithmetic, such as ``x:x`` or ``weight/height``, but are the algebra of terms."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import DataWarning, warn
from ...formula.columns import Factor
from ...formula.parts import lookalikes_in
from ...formula.syntax import Node
from ...formula.terms import CURVED_LINK_ADVICE, Lookalike, is_association
from ..build import Design
from ..shard_design import ShardDesign


def _distinct_values(place: int, factor: Factor, shard: ShardDesign) -> np.ndarray:
    """At most three of a factor's values. ``place`` counts the markers and then the events."""
    rows = [*shard.cohort.markers, *shard.cohort.events][place]
    return np.unique(factor(rows.frame))[:3] if len(rows) else np.empty(0)


@dataclass(frozen=True)
class _Part:
    """A marker or an event, with the factors of all its columns."""

    design: Design
    place: int
    factors: list[Factor]

    def is_quantity(self, node: Node) -> bool:
        """Whether arithmetic on it makes sense. A category or a 0/1 column is its own square, and can be nested in."""
        if is_association(node):
            return True
        factor = next((factor for factor in self.factors if factor.name == str(node)), None)
        if factor is None or factor.coding is not None:
            return False
        if self.design.info.specs.options.time in factor.expression.variables or len(factor.suffixes) > 1:
            return True
        values = self.design.shards.collect(partial(_distinct_values, self.place, factor))
        return len(np.unique(np.concatenate(values))) > 2

    def message(self, lookalike: Lookalike) -> str | None:
        """What the piece is taken for and what to write; None if it can only have been meant as it is taken."""
        node, first = lookalike.node, lookalike.factors[0]
        if lookalike.kind == "comparison":
            return (
                f"all of {node} is taken for one comparison, since + binds first. Put the comparison in I(), as in "
                "x + I(age > 50). If one comparison is meant, put all of it in I()."
            )
        if lookalike.kind == "difference":
            advice = (
                f"To let the hazard depend on a difference of markers, add {node} with +, which estimates its sign."
                if is_association(first)
                else f"To subtract it, put the difference in I(), as in I(x - {node}). Otherwise leave it out."
            )
            return f"'- {node}' removes a term that is not there, and subtracts nothing. {advice}"
        quantities = [factor for factor in lookalike.factors if self.is_quantity(factor)]
        if lookalike.kind == "ratio":
            second = lookalike.factors[1]
            if len(quantities) < 2:
                return None
            advice = f"{first}:I(1 / {second})" if is_association(first) else f"I({node})"
            return (
                f"{node} is taken for {first} + {first}:{second}, not for a ratio. For the ratio, write {advice}. If "
                f"the product is meant, write {first} + {first}:{second}."
            )
        return _square_message(lookalike, quantities) if quantities else None


def _square_message(lookalike: Lookalike, quantities: list[Node]) -> str:
    factor = next(filter(is_association, quantities), quantities[0])
    if lookalike.kind == "power":
        cause = f"the power in {lookalike.node} adds no term, so the model has no {factor}^2."
    else:
        cause = f"{factor} times itself is taken for {factor}, not for {factor}^2."
    if is_association(factor):
        return f"{cause} The log hazard must be linear in the markers, so write {factor} once. {CURVED_LINK_ADVICE}"
    if factor.function in ("ns", "bs", "poly"):
        return f"{cause} Write the basis once, with more degrees of freedom if the curve should bend more."
    return f"{cause} For a square, write I({factor}^2). If none is meant, write each product without the repeat."


def warn_of_lookalikes(design: Design) -> None:
    """Formulas are accepted with R's meaning, so these are warnings and no errors."""
    specs = design.info.specs
    parts = [(marker.reader, marker.fixed, marker.random) for marker in specs.markers]
    events = [(event.reader, event.fixed, event.multipliers) for event in specs.events]
    for place, (reader, fixed, others) in enumerate(parts + events):
        if lookalikes := lookalikes_in(reader.formula.text):
            part = _Part(design, place, [*fixed.factors, *others.factors])
            for message in dict.fromkeys(filter(None, map(part.message, lookalikes))):
                warn(f"In {reader.name!r}, {message}", DataWarning)
