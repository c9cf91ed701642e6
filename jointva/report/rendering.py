"""What a summary says, as cells of text, and their layout as plain text."""

import math
import textwrap
from dataclasses import dataclass
from itertools import zip_longest

TITLE = "Joint Model Results"
_MIN_TEXT_WIDTH = 88
_COLUMN_GAP = 2  # spaces before each column of numbers
_HEADING_GAP = 4  # spaces between the two halves of the heading


@dataclass(frozen=True)
class Section:
    """The table of one marker, of one event, or of the variance components."""

    title: str
    facts: tuple[str, ...]  # lines between the title and the table, such as the number of events
    header: list[str]  # the names of the columns of numbers
    rows: list[list[str]]  # each is a label, and then a cell for each name in the header

    @property
    def header_row(self) -> list[str]:
        """The header, with an empty cell above the labels."""
        return ["", *self.header]


@dataclass(frozen=True)
class SummaryContent:
    """All that a summary says, with its numbers already written as text."""

    heading: list[tuple[str, str]]  # a label and a value for each fact about the whole fit
    sections: list[Section]
    notes: list[str]  # paragraphs at the foot

    @property
    def heading_rows(self) -> list[list[str]]:
        """The heading in two halves side by side, so that a row is a label, a value, a label and a value."""
        n_rows = math.ceil(len(self.heading) / 2)
        pairs = zip_longest(self.heading[:n_rows], self.heading[n_rows:], fillvalue=("", ""))
        return [[*left, *right] for left, right in pairs]


def render_text(content: SummaryContent) -> str:
    """Lays the summary out as plain text, as wide as its widest table needs."""
    table_widths = [sum(_column_widths(section)) for section in content.sections]
    width = max([_MIN_TEXT_WIDTH, *table_widths])

    lines = [TITLE.center(width), "=" * width]
    lines += [_text_heading_row(row, width) for row in content.heading_rows]
    for section in content.sections:
        lines.append("=" * width)
        lines += _wrapped([section.title, *section.facts], width)
        lines.append("-" * width)
        lines += _text_table(section, width)
    lines.append("=" * width)
    lines += _wrapped(content.notes, width)
    return "\n".join(line.rstrip() for line in lines)


def _column_widths(section: Section) -> list[int]:
    """Returns the characters that the labels need, and then each column of numbers with the gap before it."""
    columns = zip(section.header_row, *section.rows, strict=True)
    widths = [max(len(cell) for cell in column) for column in columns]
    return [widths[0]] + [width + _COLUMN_GAP for width in widths[1:]]


def _text_heading_row(row: list[str], width: int) -> str:
    """Writes a row of the heading. Each half has its label at the left and its value at the right."""
    left_label, left_value, right_label, right_value = row
    left_width = (width - _HEADING_GAP) // 2
    right_width = width - _HEADING_GAP - left_width
    left = left_label + left_value.rjust(left_width - len(left_label))
    right = right_label + right_value.rjust(right_width - len(right_label))
    return left + " " * _HEADING_GAP + right


def _text_table(section: Section, width: int) -> list[str]:
    """Writes a section's header and rows. The labels take up whatever width the numbers leave."""
    number_widths = _column_widths(section)[1:]
    label_width = width - sum(number_widths)
    lines = []
    for row in [section.header_row, *section.rows]:
        cells = [cell.rjust(cell_width) for cell, cell_width in zip(row[1:], number_widths, strict=True)]
        lines.append(row[0].ljust(label_width) + "".join(cells))
    return lines


def _wrapped(paragraphs: list[str], width: int) -> list[str]:
    """Breaks paragraphs into lines at spaces only, so that no name in a formula is split."""
    lines = []
    for text in paragraphs:
        lines += textwrap.wrap(text, width, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
    return lines
