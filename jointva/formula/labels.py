"""Columns of categories, and their coding as numbers."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts

from ..errors import DataError, FormulaError, did_you_mean, name_some

# A table for str.translate. Signs sort ahead of digits and letters, in the order of the Unicode collation, and accents
# are dropped.
_SIGNS = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_COMBINING_ACCENTS = range(0x300, 0x370)
_COLLATION = {ord(sign): rank for rank, sign in enumerate(_SIGNS)} | dict.fromkeys(_COMBINING_ACCENTS)
_SEPARATOR = "\x7f"  # a control character that the collation leaves alone


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of text or categories, held like R's factor as a code for each row."""

    codes: np.ndarray  # (rows,): positions in levels, or -1 where missing
    levels: tuple[Any, ...]  # some of them may not occur
    declared: bool = True  # false for plain text, which the user never declared to be categorical
    contrasts: Any = None  # formulaic's contrasts, or their class; None for treatment contrasts

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Labels":
        return Labels(self.codes[rows], self.levels, self.declared, self.contrasts)

    def counts(self) -> np.ndarray:
        """Returns the number of rows at each level."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def present(self) -> list[Any]:
        """Returns the levels that occur, in the order of the levels."""
        return [level for level, count in zip(self.levels, self.counts(), strict=True) if count]

    def objects(self) -> np.ndarray:
        """Returns each row's level in an array of objects, with None where it is missing."""
        return np.fromiter((*self.levels, None), dtype=object)[self.codes]  # the code -1 picks the last

    def positions(self, levels: Iterable[Any]) -> np.ndarray:
        """Returns each row's position among other levels, or -1 if it is missing or not among them."""
        position_of = {level: position for position, level in enumerate(levels)}
        new_codes = [position_of.get(level, -1) for level in self.levels]
        return np.array([*new_codes, -1])[self.codes]


def level_order(level: Any) -> tuple[Any, ...]:
    """Returns a key that sorts levels as R does in an English locale.

    Text sorts by letter first, then by accent, with lower case ahead in a tie. Numbers come before text.
    """
    if not isinstance(level, str):
        return (0, level)
    lower_case = unicodedata.normalize("NFKD", level).casefold()
    return (1, lower_case.translate(_COLLATION), lower_case, level.swapcase())


def sorted_texts(texts: Sequence[str]) -> list[str]:
    """Sorts distinct texts by `level_order`, quickly enough for a million ids.

    The first part of that key is made for all the texts at once, and nearly always settles their order alone.
    """
    letters = unicodedata.normalize("NFKD", _SEPARATOR.join(texts)).casefold().translate(_COLLATION).split(_SEPARATOR)
    text_of = dict(zip(letters, texts, strict=False))
    if not len(letters) == len(text_of) == len(texts):  # some tie, or hold the separator
        return sorted(texts, key=level_order)
    return [text_of[key] for key in sorted(letters)]


def plain_value(value: Any) -> Any:
    """Returns a Python scalar, with 2.0 as 2 and accents composed, so that a level is the same however it is stored."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def as_labels(values: Any) -> Labels:
    """Returns a column as categories, with its distinct values as sorted levels. None and NaN are missing."""
    if isinstance(values, Labels):
        return values
    values = np.asarray(values)
    if values.ndim > 1:
        raise FormulaError("categories must come from one column, but a basis such as ns() or poly() has several.")
    if values.dtype == bool:
        return Labels(values.astype(np.intp), (False, True))

    # Below, only NaN differs from itself.
    if values.dtype.kind in "iuf":
        distinct = np.unique(values)
        codes = np.searchsorted(distinct, values)
        levels = tuple(plain_value(value) for value in distinct if value == value)
        return Labels(np.where(values == values, codes, -1), levels)

    level_of = {value: plain_value(value) for value in set(values) if value is not None and value == value}
    levels = tuple(sorted(set(level_of.values()), key=level_order))
    code_of = {level: code for code, level in enumerate(levels)}
    codes = np.array([code_of.get(level_of.get(value), -1) for value in values], dtype=np.intp)
    return Labels(codes, levels)


def join_labels(pieces: Sequence[Labels]) -> Labels:
    """Joins columns end to end. A single column keeps the order of its levels; otherwise they are sorted."""
    if len(pieces) == 1:
        return pieces[0]
    levels = tuple(sorted({level for labels in pieces for level in labels.levels}, key=level_order))
    return Labels(np.concatenate([labels.positions(levels) for labels in pieces]), levels)


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns that stand for a categorical factor's levels."""

    levels: tuple[Any, ...]  # those that the fit knows
    matrix: np.ndarray  # (columns, levels)
    suffixes: tuple[str, ...]  # what each column adds to the factor's name

    def __call__(self, values: Any, factor: str) -> np.ndarray:
        """Codes the values as (columns, rows). A missing value or a new level is an error that names ``factor``."""
        labels = as_labels(values)
        positions = labels.positions(self.levels)
        if (positions < 0).any():
            unseen = labels[positions < 0].present()
            if unseen:
                raise DataError(
                    f"{factor} has {name_some(unseen)}, which is not among its levels {name_some(self.levels, 12)}."
                )
            raise DataError(
                f"{factor} gives a missing value, as cut() does outside its breaks. Its levels are "
                f"{name_some(self.levels, 12)}."
            )
        return self.matrix[:, positions]


def full_coding(levels: tuple[Any, ...]) -> Coding:
    """Returns the coding with an indicator column for every level."""
    return Coding(levels, np.eye(len(levels)), tuple(f"[{level}]" for level in levels))


def reduced_coding(levels: tuple[Any, ...], contrasts: Any, is_logical: bool) -> Coding:
    """Returns contrasts, which are one column fewer than the levels, named as formulaic names them.

    By default each level is compared with the first, and a logical factor's one column gets no suffix.
    """
    if contrasts is None:
        suffixes = ("",) if is_logical else tuple(f"[T.{level}]" for level in levels[1:])
        return Coding(levels, np.eye(len(levels))[1:], suffixes)

    if isinstance(contrasts, type):  # written as contr.sum, not contr.sum()
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        raise FormulaError(f"Contrasts are written like contr.sum or Treatment('level'), not {contrasts!r}.")
    if isinstance(contrasts, TreatmentContrasts) and isinstance(contrasts.base, str | int | float):
        require_level(contrasts.base, levels)

    template = contrasts.get_factor_format(levels, reduced_rank=True)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=True)
    matrix = np.asarray(contrasts.get_coding_matrix(list(levels), reduced_rank=True), dtype=float).T
    return Coding(levels, matrix, tuple(template.format(name="", field=field) for field in fields))


def require_level(level: Any, levels: tuple[Any, ...]) -> None:
    """Raises `FormulaError` unless a level that the formula names is one of the factor's."""
    if level not in levels:
        raise FormulaError(f"{level!r} is not a level of the factor.{did_you_mean(level, levels)}")
