"""The summary of a fit, as text, HTML, LaTeX or a table."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

_TITLE = "Joint Model Results"
_LEAST_WIDTH = 88
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    character: f"{{{character}}}" for character in "[]*-"
}
_LATEX |= {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "`": r"\textasciigrave{}", '"': r"\texttt{\char34}", "\n": " "}


@dataclass(frozen=True)
class Section:
    title: str
    facts: tuple[str, ...]
    header: list[str]
    rows: list[list[str]]  # each starts with its label


def number(value: float, decimals: int = 4) -> str:
    """Blank where there is none; in powers of ten where decimals would hide or swamp it."""
    if np.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e6 else f"{value:.2e}"


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    def __init__(
        self, heading: list[tuple[str, str]], sections: list[Section], notes: list[str], frame: pd.DataFrame
    ) -> None:
        self._heading, self._sections, self._notes, self._frame = heading, sections, notes, frame

    def _heading_rows(self) -> list[tuple[str, str, str, str]]:
        half = -(-len(self._heading) // 2)
        return [
            (*left, *right)
            for left, right in zip(self._heading[:half], [*self._heading[half:], ("", "")], strict=False)
        ]

    def to_frame(self) -> pd.DataFrame:
        """The coefficients, unrounded, by (submodel, term)."""
        return self._frame.copy()

    def as_text(self) -> str:
        tables = []
        for section in self._sections:
            cells = [["", *section.header], *section.rows]
            tables.append((cells, [max(len(row[k]) for row in cells) + 2 * (k > 0) for k in range(len(cells[0]))]))
        width = max([_LEAST_WIDTH, *(sum(widths) for _, widths in tables)])
        half = (width - 4) // 2

        def wrapped(text: str) -> list[str]:
            return textwrap.wrap(text, width, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)

        lines = [_TITLE.center(width), "=" * width]
        for a, b, c, d in self._heading_rows():
            lines.append(f"{a}{b:>{half - len(a)}}    {c}{d:>{width - 4 - half - len(c)}}")
        for section, (cells, widths) in zip(self._sections, tables, strict=True):
            widths[0] += width - sum(widths)
            body = [row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:])) for row in cells]
            lines += ["=" * width, *(line for text in (section.title, *section.facts) for line in wrapped(text))]
            lines += ["-" * width, *body]
        lines += ["=" * width, *(line for note in self._notes for line in wrapped(note))]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        def row(cells: list[str], tag: str = "td") -> str:
            label, *rest = map(html.escape, cells)
            return (
                f'<tr><th style="text-align:left">{label}</th>'
                + "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
                + "</tr>"
            )

        # The class keeps a notebook's MathJax from reading dollar signs in names as mathematics.
        lines = ['<div class="jointva-summary tex2jax_ignore mathjax_ignore">', f"<table><caption>{_TITLE}</caption>"]
        lines += [*(row(list(cells)) for cells in self._heading_rows()), "</table>"]
        for section in self._sections:
            facts = "".join(f"<br>{html.escape(fact)}" for fact in section.facts)
            lines += [
                f"<p><strong>{html.escape(section.title)}</strong>{facts}</p>",
                '<table style="text-align:right">',
            ]
            lines += [row(["", *section.header], "th"), *map(row, section.rows), "</table>"]
        return "\n".join([*lines, *(f"<p>{html.escape(note)}</p>" for note in self._notes), "</div>"])

    def as_latex(self) -> str:
        """Plain tabular environments, which need no package."""

        def table(alignment: str, *blocks: list[list[str]]) -> list[str]:
            body = [
                line
                for block in blocks
                for line in (*(" & ".join(map(_latex, row)) + r" \\" for row in block), r"\hline")
            ]
            return [
                r"\begin{center}\small",
                rf"\begin{{tabular}}{{{alignment}}}",
                r"\hline",
                *body,
                r"\end{tabular}",
                r"\end{center}",
            ]

        lines = [rf"\noindent\textbf{{{_TITLE}}}", *table("lrlr", [list(cells) for cells in self._heading_rows()])]
        for section in self._sections:
            lines.append(r" \\ ".join([rf"\noindent\textbf{{{_latex(section.title)}}}", *map(_latex, section.facts)]))
            lines += table("l" + "r" * len(section.header), [["", *section.header]], section.rows)
        return "\n".join([*lines, *(rf"\par\noindent {_latex(note)}" for note in self._notes)])

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
