"""Lays a summary's cells out as HTML, for a notebook or for a file of its own."""

import html

from .rendering import TITLE, Section, SummaryContent

# The rules take the colour of the text, so that they also show on a dark page.
_STYLE = """\
<style>
.jointva-summary { max-width: 60em; font-family: sans-serif; line-height: 1.35; overflow-x: auto }
.jointva-summary p { margin: 0.5em 0; overflow-wrap: anywhere }
.jointva-summary table { width: 100%; margin: 0 0 1.5em; table-layout: auto; border-collapse: collapse;
  border-top: 2px solid; border-bottom: 2px solid; font-variant-numeric: tabular-nums }
.jointva-summary caption { padding: 0.5em 0; caption-side: top; text-align: left; font-weight: bold; font-size: 1.2em }
.jointva-summary table th, .jointva-summary table td { padding: 0.2em 0.6em; text-align: right; vertical-align: top }
.jointva-summary table td { white-space: nowrap }
.jointva-summary table thead th { border-bottom: 1px solid; white-space: nowrap }
.jointva-summary table tbody th { min-width: 9em; text-align: left; font-weight: normal; overflow-wrap: anywhere }
.jointva-summary table td + th { padding-left: 3em }
</style>"""


def render_html(content: SummaryContent) -> str:
    """Lays the summary out as one ``div`` that carries its own style."""
    # The classes keep a notebook's MathJax from reading dollar signs in names as mathematics.
    lines = ['<div class="jointva-summary tex2jax_ignore mathjax_ignore">', _STYLE]
    lines.append(f"<table><caption>{TITLE}</caption><tbody>")
    lines += [f"<tr>{_labelled_cells(row[:2])}{_labelled_cells(row[2:])}</tr>" for row in content.heading_rows]
    lines.append("</tbody></table>")
    for section in content.sections:
        lines += _section(section)
    lines += [f"<p>{_escape(note)}</p>" for note in content.notes]
    lines.append("</div>")
    return "\n".join(lines)


def _section(section: Section) -> list[str]:
    """Writes a section's title and facts, and then its table."""
    facts = "".join(f"<br>{_escape(fact)}" for fact in section.facts)
    header = "".join(f'<th scope="col">{_escape(name)}</th>' for name in section.header_row)
    return [
        f"<p><strong>{_escape(section.title)}</strong>{facts}</p>",
        f"<table><thead><tr>{header}</tr></thead><tbody>",
        *(f"<tr>{_labelled_cells(row)}</tr>" for row in section.rows),
        "</tbody></table>",
    ]


def _labelled_cells(cells: list[str]) -> str:
    """Writes a label as a header cell, and the values that follow it as data cells."""
    label, *values = cells
    return f'<th scope="row">{_escape(label)}</th>' + "".join(f"<td>{_escape(value)}</td>" for value in values)


def _escape(text: str) -> str:
    """Returns HTML that shows the text as written. It is all ASCII, so a file of it needs no declared encoding."""
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode("ascii")
