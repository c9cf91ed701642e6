"""Columns of categories, and their coding as numbers."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts

from ..errors import DataError, FormulaError, did_you_mean, name_some

# Signs sort ahead of digits and letters, in the order of the Unicode collation. Accents are dropped.
_SIGNS = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_COLLATION = {ord(sign): place for place, sign in enumerate(_SIGNS)} | dict.fromkeys(range(0x300, 0x370))


@dataclass(frozen=True, eq=False)
class Labels:
    codes: np.ndarray  # -1 where missing
    levels: tuple[Any, ...]
    declared: bool = True  # false for plain text, which nobody said was a category
    contrasts: Any = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Labels":
        return Labels(self.codes[rows], self.levels, self.declared, self.contrasts)

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def present(self) -> list[Any]:
        return [level for level, n in zip(self.levels, self.counts(), strict=True) if n]

    def objects(self) -> np.ndarray:
        return np.fromiter((*self.levels, None), dtype=object)[self.codes]

    def positions(self, levels: Iterable[Any]) -> np.ndarray:
        """Each row's place among other levels; -1 where it has none."""
        places = {level: place for place, level in enumerate(levels)}
        return np.array([places.get(level, -1) for level in self.levels] + [-1])[self.codes]


def level_order(level: Any) -> tuple[Any, ...]:
    """As R sorts in an English locale: by letter first, then by accent, with lower case ahead in a tie."""
    if not isinstance(level, str):
        return (0, level)
    folded = unicodedata.normalize("NFKD", level).casefold()
    return (1, folded.translate(_COLLATION), folded, level.swapcase())


def plain_value(value: Any) -> Any:
    """A Python scalar, with 2.0 as 2 and accents composed, so that a level does not depend on how it was stored."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def as_labels(values: Any) -> Labels:
    if isinstance(values, Labels):
        return values
    values = np.asarray(values)
    if values.dtype == bool:
        return Labels(values.astype(np.intp), (False, True))
    if values.dtype.kind in "iuf":
        distinct, codes = np.unique(values, return_inverse=True)
        return Labels(np.where(values == values, codes, -1), tuple(plain_value(v) for v in distinct if v == v))
    known = {value: plain_value(value) for value in set(values) if value is not None and value == value}
    levels = sorted(set(known.values()), key=level_order)
    places = {level: place for place, level in enumerate(levels)}
    return Labels(np.array([places.get(known.get(value), -1) for value in values], dtype=np.intp), tuple(levels))


def join_labels(pieces: Sequence[Labels]) -> Labels:
    """End to end. Unless there is one piece, the levels are sorted."""
    if len(pieces) == 1:
        return pieces[0]
    levels = tuple(sorted({level for piece in pieces for level in piece.levels}, key=level_order))
    return Labels(np.concatenate([piece.positions(levels) for piece in pieces]), levels)


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns that stand for a factor's levels."""

    levels: tuple[Any, ...]
    matrix: np.ndarray  # (columns, levels)
    suffixes: tuple[str, ...]

    def __call__(self, values: Any, factor: str) -> np.ndarray:
        labels = as_labels(values)
        places = labels.positions(self.levels)
        if (places < 0).any():
            if not (unseen := labels[places < 0].present()):
                raise DataError(
                    f"{factor} gives a missing value, as cut() does outside its breaks. Its levels are "
                    f"{name_some(self.levels, 12)}."
                )
            raise DataError(
                f"{factor} has {name_some(unseen)}, which is not among its levels {name_some(self.levels, 12)}."
            )
        return self.matrix[:, places]


def full_coding(levels: tuple[Any, ...]) -> Coding:
    return Coding(levels, np.eye(len(levels)), tuple(f"[{level}]" for level in levels))


def reduced_coding(levels: tuple[Any, ...], contrasts: Any, logical: bool) -> Coding:
    """One column fewer than there are levels, named as formulaic names them."""
    if contrasts is None:
        suffixes = ("",) if logical else tuple(f"[T.{level}]" for level in levels[1:])
        return Coding(levels, np.eye(len(levels))[1:], suffixes)
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if not isinstance(contrasts, Contrasts):
        raise FormulaError(f"Contrasts are written like contr.sum or Treatment('level'), not {contrasts!r}.")
    if isinstance(contrasts, TreatmentContrasts) and isinstance(contrasts.base, str | int | float):
        require_level(contrasts.base, levels)
    template = contrasts.get_factor_format(levels, reduced_rank=True)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=True)
    matrix = np.asarray(contrasts.get_coding_matrix(list(levels), reduced_rank=True), dtype=float).T
    return Coding(levels, matrix, tuple(template.format(name="", field=field) for field in fields))


def require_level(level: Any, levels: tuple[Any, ...]) -> None:
    if level not in levels:
        raise FormulaError(f"{level!r} is not a level of the factor.{did_you_mean(level, levels)}")
