"""Lays a summary's cells out as LaTeX that fits the page and needs no package.

Every table is as wide as the text. Its labels wrap in the room that the numbers leave. A section with too many columns
or rows for the page becomes several tables. Widths are in em.
"""

import math
from itertools import accumulate

from .latex_text import escape, escape_breakable, escape_number, text_width
from .rendering import TITLE, Section, SummaryContent

_LINE_WIDTH = 37.0  # of the article class, which is narrower than most
_LEAST_LABEL_WIDTH = 7.0
_COLUMN_GAP = 0.6  # the least before a column of numbers
_WIDEST_WORD_OF_LABEL = 4.5  # a wider one may break across lines
_WIDEST_WORD_OF_PARAGRAPH = 18.0
_MOST_LINES = 30  # of one table, since a page cannot break within it

_OPENING = [
    r"\begingroup\par\raggedright\interlinepenalty=9999",  # The penalty keeps a section's facts with its table.
    r"\setlength{\tabcolsep}{0pt}\renewcommand{\arraystretch}{1.15}",
    r"\small\ifdim\linewidth<300pt\scriptsize\fi",  # smaller in one of two columns
]


def render_latex(content: SummaryContent) -> str:
    """Lays the summary out as a heading, the tables of each section, and the notes."""
    lines = [rf"\noindent\textbf{{{TITLE}}}", *_OPENING, *_heading_table(content)]
    for section in content.sections:
        lines.append(rf"\par\bigskip\textbf{{{_paragraph(section.title)}}}")
        lines += [rf"\par\nopagebreak {_paragraph(fact)}" for fact in section.facts]
        lines.append(r"\par\nopagebreak\smallskip")
        lines += _section_tables(section)
    lines += [rf"\par\medskip {_paragraph(note)}" for note in content.notes]
    lines.append(r"\par\endgroup")
    return "\n".join(lines)


def _paragraph(text: str) -> str:
    """Writes running text, such as a formula or a note."""
    return escape_breakable(text, _WIDEST_WORD_OF_PARAGRAPH)


def _heading_table(content: SummaryContent) -> list[str]:
    """Writes the facts about the whole fit in two halves, each with its labels at the left and values at the right."""
    half = r"p{0.47\linewidth}"
    lines = [
        r"\nopagebreak\smallskip",
        rf"\begin{{tabular}}{{{half}@{{\hspace{{0.05999\linewidth}}}}{half}}}",
        r"\hline",
    ]
    for row in content.heading_rows:
        halves = [rf"{escape(label)}\hfill\ {escape_number(value)}" for label, value in (row[:2], row[2:])]
        lines.append(" & ".join(rf"\raggedleft {text}" for text in halves) + r" \tabularnewline")
    return [*lines, r"\hline", r"\end{tabular}"]


def _section_tables(section: Section) -> list[str]:
    """Writes a section's rows in as many tables as the page needs."""
    columns = list(zip(section.header_row, *section.rows, strict=True))
    widths = [max(text_width(cell) for cell in column) + _COLUMN_GAP for column in columns]

    lines: list[str] = []
    for positions in _column_groups(section.header_row, widths):
        header, *rows = ([row[position] for position in (0, *positions)] for row in (section.header_row, *section.rows))
        if positions[0] > 1:
            rows = [row for row in rows if any(row[1:])]  # a baseline hazard's terms have no hazard ratios
        numbers_width = sum(widths[position] for position in positions)
        for page_rows in _row_groups(rows, _LINE_WIDTH - numbers_width):
            if lines:
                lines.append(r"\par\medskip")
                header[0] = section.title.partition(":")[0]  # The table may land on a later page than the title.
            lines += _table(header, page_rows, numbers_width)
    return lines


def _column_groups(header_row: list[str], widths: list[float]) -> list[list[int]]:
    """Divides the columns of numbers among tables that fit the line, and returns each table's positions in a row.

    A table ends with its first interval, so that it holds one estimate and its limits. An interval is never split.
    """
    groups = []
    left = list(range(1, len(header_row)))
    while left:
        running_widths = accumulate(widths[position] for position in left)
        n_fitting = sum(width <= _LINE_WIDTH - _LEAST_LABEL_WIDTH for width in running_widths)
        last_names = {count: header_row[left[count - 1]] for count in range(1, n_fitting + 1)}
        after_interval = [count for count, name in last_names.items() if name.endswith("]")]
        outside_interval = [count for count, name in last_names.items() if not name.startswith("[")]
        n_columns = min(after_interval) if after_interval else max(outside_interval, default=1)
        groups.append(left[:n_columns])
        left = left[n_columns:]
    return groups


def _row_groups(rows: list[list[str]], label_width: float) -> list[list[list[str]]]:
    """Divides rows among tables that fit the height of a page, allowing for labels that wrap."""
    groups: list[list[list[str]]] = []
    n_lines = 0
    for row in rows:
        height = max(math.ceil(text_width(row[0]) / max(label_width, _LEAST_LABEL_WIDTH)), 1)
        if not groups or n_lines + height > _MOST_LINES:
            groups.append([])
            n_lines = 0
        groups[-1].append(row)
        n_lines += height
    return groups


def _table(header: list[str], rows: list[list[str]], numbers_width: float) -> list[str]:
    """Writes one table, with rules at the top, below the header and at the bottom."""
    label_column = rf"p{{\dimexpr\linewidth-{numbers_width:.1f}em\relax}}"
    alignment = label_column + r"@{\extracolsep{\fill}}" + "r" * (len(header) - 1)
    return [
        rf"\begin{{tabular*}}{{\linewidth}}[t]{{{alignment}}}",
        r"\hline",
        _row(header),
        r"\hline",
        *(_row(row) for row in rows),
        r"\hline",
        r"\end{tabular*}",
    ]


def _row(cells: list[str]) -> str:
    """Writes a row. A label that may wrap is ragged, and its further lines are indented."""
    label = escape_breakable(cells[0], _WIDEST_WORD_OF_LABEL)
    if text_width(cells[0]) > _WIDEST_WORD_OF_LABEL:
        label = rf"\raggedright\hangindent=0.5em {label}"
    return " & ".join([label, *(escape_number(cell) for cell in cells[1:])]) + r" \\"
