"""One marker's measurements and design, checked and standardised."""

from dataclasses import dataclass

import numpy as np

from ..errors import FormulaError
from ..formula.columns import Columns, bind_columns, bind_offsets
from ..formula.expressions import Binder
from ..formula.parts import MarkerFormula
from ..formula.syntax import name
from . import checks
from .rows import Source, factors_of, sort_order
from .whitening import whiten_columns


@dataclass(frozen=True, eq=False)
class MarkerDesign:
    name: str
    formula: MarkerFormula
    fixed: Columns
    offsets: Columns
    random: Columns
    random_block: np.ndarray  # each random effect's bar term
    n_dropped: int

    # By measurement, in order of subject and time
    source: Source
    table_rows: np.ndarray
    subject: np.ndarray
    t: np.ndarray
    observed: np.ndarray
    response: np.ndarray  # less the offset
    x: np.ndarray  # (columns, measurements)
    m: np.ndarray

    # The kernels see (response - x' least_squares) / scale, and whitened x and m.
    least_squares: np.ndarray
    scale: float
    x_transform: np.ndarray
    m_transform: np.ndarray

    def standardised(self) -> np.ndarray:
        """The rows y, X and M as the kernels see them."""
        y = (self.response - self.least_squares @ self.x) / self.scale
        return np.vstack([y, self.x_transform.T @ self.x, self.m_transform.T @ self.m])


def _random_columns(formula: MarkerFormula, binder: Binder, time: str) -> tuple[Columns, np.ndarray]:
    blocks = [bind_columns(terms, binder, time) for terms in formula.random_blocks]
    columns = Columns(tuple(factors for block in blocks for factors in block.products), time)
    if repeated := {label for label in columns.names if columns.names.count(label) > 1}:
        raise FormulaError(f"{min(repeated)} is a random effect twice. Write further bar terms as (0 + x | id).")
    return columns, np.repeat(np.arange(len(blocks)), [len(block.names) for block in blocks])


def _random_transform(m: np.ndarray, block: np.ndarray, names: list[str]) -> np.ndarray:
    """Whitens within bar terms only, which keeps the zeros between them."""
    whole = whiten_columns(m)
    if not block.any():
        whole.require_independent(names, "random effects")
        return whole.transform
    transform = np.zeros((len(m), len(m)))
    for own in (np.flatnonzero(block == label) for label in np.unique(block)):
        whitening = whiten_columns(m[own])
        whitening.require_independent([names[k] for k in own], "random effects")
        transform[np.ix_(own, own)] = whitening.transform
    return transform


def build_marker(formula: MarkerFormula, source: Source) -> MarkerDesign:
    table, time = source.table, source.time
    factors = factors_of([*formula.terms, *(term for block in formula.random_blocks for term in block)])
    covariates = [*factors, *formula.offsets]
    table.series(time)

    measured = np.flatnonzero(~table.missing(source.required([formula.response])))
    checks.some_rows_remain(len(measured))
    source.require_ids(measured)
    checks.time_is_present(time, table.missing([time])[measured], source.rows(measured))
    used = measured[source.complete_rows(measured, source.required(covariates))]
    t = source.numbers(name(time), used)
    order = sort_order(source.subject[used], t)
    used, t = used[order], t[order]
    observed, rows = source.numbers(formula.response, used), source.rows(used)

    frame = table.frame(source.columns(covariates), used)
    source.check_text(factors, frame, rows)
    binder = Binder(frame, source.scope)
    fixed, offsets = bind_columns(formula.terms, binder, time), bind_offsets(formula.offsets, binder, time)
    random, random_block = _random_columns(formula, binder, time)
    x, m, offset = (columns.at_rows(frame, len(used)) for columns in (fixed, random, offsets))
    for columns, matrix in ((fixed, x), (random, m), (offsets, offset)):
        checks.values_are_finite(columns.names, matrix, rows)
    response = observed - offset.sum(axis=0)

    whitening = whiten_columns(x)
    whitening.require_independent(fixed.names, "fixed effects")
    white_x = whitening.transform.T @ x
    least_squares = whitening.transform @ (white_x @ response / len(used))
    least_squares += whitening.transform @ (white_x @ (response - least_squares @ x) / len(used))  # regains digits
    scale = float(np.sqrt(np.mean((response - least_squares @ x) ** 2)))
    checks.response_varies(str(formula.response), scale, float(np.abs(response).max()))
    return MarkerDesign(
        name=source.name,
        formula=formula,
        fixed=fixed,
        offsets=offsets,
        random=random,
        random_block=random_block,
        n_dropped=len(measured) - len(used),
        source=source,
        table_rows=used,
        subject=rows.subject,
        t=t,
        observed=observed,
        response=response,
        x=x,
        m=m,
        least_squares=least_squares,
        scale=scale,
        x_transform=whitening.transform,
        m_transform=_random_transform(m, random_block, random.names),
    )
