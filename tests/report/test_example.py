"""The bundled example prints the paper's fit."""

import re
import subprocess
import sys

import pytest


def test_example_prints_the_papers_fit():
    command = [sys.executable, "-m", "jointva.examples.pbc2"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert run.stderr == ""
    assert re.search(r"No. Subjects: +154 ", run.stdout)
    assert float(re.search(r"Lower Bound: +(\S+)", run.stdout)[1]) == pytest.approx(-1154.94, abs=0.01)
    comparison = run.stdout.partition("Beside the paper's table")[2]
    for marker, expected in {"bili": 0.888, "albumin": -1.678, "prothrombin": -2.078}.items():
        estimate, paper, se, _ = map(float, re.search(rf"value\({marker}\)(.*)", comparison)[1].split())
        assert estimate == pytest.approx(expected, abs=0.002)
        assert abs(estimate - paper) < 0.1 * se
