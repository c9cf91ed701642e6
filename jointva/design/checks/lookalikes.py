"""Warns of formulas that read as arithmetic, such as ``x:x`` or ``weight/height``, but are the algebra of terms."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import DataWarning, warn
from ...formula.associations import holds_association
from ...formula.factors import Factor
from ...formula.parts import lookalikes_in
from ...formula.syntax import Node
from ...formula.terms import Lookalike
from ..build import Design
from ..shard_design import ShardDesign


def _distinct_values(part: int, factor: Factor, shard: ShardDesign) -> np.ndarray:
    """Returns at most three of a factor's values in a shard. ``part`` counts the markers and then the events."""
    rows = [*shard.cohort.markers, *shard.cohort.events][part]
    return np.unique(factor(rows.frame))[:3] if len(rows) else np.empty(0)


@dataclass(frozen=True)
class _Part:
    """A marker or an event, with the factors of all its columns."""

    design: Design
    index: int  # among the markers and then the events
    factors: list[Factor]

    def is_quantity(self, node: Node) -> bool:
        """Returns whether arithmetic on a factor makes sense.

        It does not on a category or a 0/1 column, which is its own square, and in which another can be nested.
        """
        if holds_association(node):
            return True
        factor = next((factor for factor in self.factors if factor.name == str(node)), None)
        if factor is None or factor.coding is not None:
            return False
        if self.design.info.specs.options.time in factor.expression.variables or len(factor.suffixes) > 1:
            return True
        values = self.design.shards.collect(partial(_distinct_values, self.index, factor))
        return len(np.unique(np.concatenate(values))) > 2

    def message(self, lookalike: Lookalike) -> str | None:
        """Says what the lookalike is taken for, and what to write. Returns None if it can only have been meant so."""
        node = lookalike.node
        first = lookalike.factors[0]
        if lookalike.kind == "comparison":
            return (
                f"all of {node} is taken for one comparison, since + binds first. Put the comparison in I(), as in "
                "x + I(age > 50). If one comparison is meant, put all of it in I()."
            )
        if lookalike.kind == "difference":
            example = f"value(m) - {node}" if holds_association(first) else f"x - {node}"
            advice = f"To subtract it, put the difference in I(), as in I({example}). Otherwise leave it out."
            return f"'- {node}' removes a term that is not there, and subtracts nothing. {advice}"

        quantities = [factor for factor in lookalike.factors if self.is_quantity(factor)]
        if lookalike.kind == "ratio":
            second = lookalike.factors[1]
            if len(quantities) < 2:
                return None
            advice = f"{first}:I(1 / {second})" if holds_association(first) else f"I({node})"
            return (
                f"{node} is taken for {first} + {first}:{second}, not for a ratio. For the ratio, write {advice}. If "
                f"the product is meant, write {first} + {first}:{second}."
            )
        return _square_message(lookalike, quantities) if quantities else None


def _square_message(lookalike: Lookalike, quantities: list[Node]) -> str:
    """Says that a power or a repeated factor gives no square. It speaks of an association, if one is among them."""
    factor = next(filter(holds_association, quantities), quantities[0])
    if lookalike.kind == "power":
        cause = f"the power in {lookalike.node} adds no term, so the model has no {factor}^2."
    else:
        cause = f"{factor} times itself is taken for {factor}, not for {factor}^2."
    if factor.function in ("ns", "bs", "rcs", "poly"):
        return f"{cause} Write the basis once, with more degrees of freedom if the curve should bend more."
    return f"{cause} For a square, write I({factor}^2). If none is meant, write each product without the repeat."


def warn_of_lookalikes(design: Design) -> None:
    """Warns of each lookalike in each formula. Formulas are accepted with R's meaning, so none is an error."""
    specs = design.info.specs
    markers = [(marker.reader.formula.text, marker.fixed, marker.random) for marker in specs.markers]
    events = [(event.reader.formula.text, event.fixed, event.multipliers) for event in specs.events]
    formulas = list(enumerate(markers + events))
    for index, marker in enumerate(specs.markers):
        sigma = marker.reader.options.sigma_formula
        if sigma is not None and marker.sigma is not None:
            formulas.append((index, (f"sigma ~ {sigma.right_side}", marker.sigma, marker.sigma)))
    for index, (text, fixed, other_columns) in formulas:
        lookalikes = lookalikes_in(text)
        if not lookalikes:
            continue
        part = _Part(design, index, [*fixed.factors, *other_columns.factors])
        messages = [part.message(lookalike) for lookalike in lookalikes]
        for message in dict.fromkeys(messages):  # each once, in order
            if message is not None:
                warn(f"In {specs.names[index]!r}, {message}", DataWarning)
