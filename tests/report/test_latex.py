"""The summary's LaTeX keeps every cell, leaves room for its labels, and fits the page."""

import re
import shutil
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import joint_fit

from jointva.report.latex_summary import render_latex
from jointva.report.latex_text import escape, escape_breakable, escape_number
from jointva.report.numbers import format_number
from jointva.report.rendering import Section, SummaryContent

HEADER = ["coef", "std err", "z", "P>|z|", "[0.025", "0.975]", "HR", "[0.025", "0.975]"]
BREAKS = r"\\allowbreak\{\}|\\penalty900\{\}|\\raggedright\\hangindent=0.5em "
TABLE = r"\\begin\{tabular\*\}.*?-([\d.]+)em.*?\}\}(r+)\}\n(.*?)\\end\{tabular\*\}"


def tables(latex):
    """For each table of a section, the width of its numbers, their number of columns, and its rows."""
    for width, alignment, body in re.findall(TABLE, re.sub(BREAKS, "", latex), re.DOTALL):
        rows = [line.removesuffix(r" \\").split(" & ") for line in body.splitlines() if line.endswith(r"\\")]
        yield float(width), len(alignment), rows


def test_hazard_ratios_have_a_table_of_their_own():
    summary = joint_fit().summary()
    _, (_, _, coefficients), (_, _, ratios), _ = tables(summary.as_latex())
    assert [len(coefficients[0]), ratios[0][1]] == [7, "HR"]
    expected = summary.to_frame().loc["death"].dropna().iloc[:, -3:]
    assert [row[0] for row in ratios[1:]] == list(expected.index)
    assert [float(cell) for row in ratios[1:] for cell in row[1:]] == pytest.approx(expected.values.ravel(), abs=5e-4)


def test_names_stay_text():
    escaped = r"\textless{}i\textgreater{}50\% \& \$x\_1\$ \#\{\textbackslash{}bf\}\textasciitilde{}\textasciicircum{}"
    name = r"<i>50% & $x_1$ #{\bf}~^"
    latex = render_latex(SummaryContent([(name, name)], [Section(name, (name,), [name], [[name, name]])], [name]))
    assert re.sub(BREAKS, "", latex).count(escaped) == 8
    assert not re.search(r"(?<!\\)[%$#_]|[~^<>|]", latex.replace(r"\ifdim\linewidth<", ""))
    assert escape("β ≥ é") == r"\ensuremath{\beta} \ensuremath{\geq} é"
    assert escape_number("-1.2e-05") == r"\ensuremath{-}1.2e\ensuremath{-}05"


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.floats(-1e7, 1e7), min_size=9, max_size=9), min_size=1, max_size=4), st.integers(1, 20))
def test_tables_keep_every_cell_within_the_page(numbers, copies):
    rows = [[f"term{index}", *map(format_number, row)] for index, row in enumerate(numbers * copies)]
    found = {row[0]: [] for row in rows}
    for width, n_columns, (header, *body) in tables(
        render_latex(SummaryContent([], [Section("", (), HEADER, rows)], []))
    ):
        assert width <= 30
        assert len(body) <= 30
        assert {len(row) for row in (header, *body)} == {1 + n_columns}
        assert not header[-1].startswith("{[}")
        for label, *cells in body:
            found[label] += cells
    assert found == {label: [escape_number(cell) for cell in cells] for label, *cells in rows}


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.text("aW_[.( \\%é", max_size=60))
def test_breaks_leave_a_name_unchanged_and_no_long_run(name):
    latex = escape_breakable(name, 4.5)
    assert re.sub(BREAKS, "", latex) == escape(name)
    assert "WWWWW" not in latex


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_pdflatex_finds_nothing_overfull(tmp_path):
    names = ["alkaline_phosphatase_in_international_units_per_litre", "W" * 70, "β₂ ≥ 3", "ns(t, knots=c(2, 4, 6))[1]"]
    rows = [[name, *["-115351.4210"] * 9] for name in names * 20]
    long = SummaryContent([("Converged:", "Yes, 9 steps")], [Section("+".join(names), (), HEADER, rows)], names)
    body = joint_fit().summary().as_latex() + "\n\n" + render_latex(long)
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout
