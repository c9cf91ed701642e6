"""The simulated extracts hold the truth that their docs state, and the worked studies recover it."""

import re
from pathlib import Path

import pytest

import jointva as jv

DOCS = Path(__file__).parent.parent / "docs"
TRUTH = {
    "trial.md": {
        ("eGFR", "year"): -3.5,
        ("eGFR", "year:arm[T.Active]"): 1.5,
        ("failure", "arm[T.Active]"): -0.15,
        ("failure", "value(eGFR)"): -0.09,
    },
    "register.md": {
        ("HbA1c", "year"): 0.8,
        ("CRP", "Intercept"): 0.9,
        ("infarction", "value(HbA1c)"): 0.04,
        ("infarction", "value(CRP)"): 0.5,
        ("death", "value(CRP)"): 0.6,
    },
}


@pytest.mark.parametrize("page", TRUTH)
def test_a_worked_study_recovers_the_truth(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"^```python\n(.*?)^```", (DOCS / page).read_text(encoding="utf-8"), re.S | re.M):
        if "fit" not in names:
            exec(example, names)
    fit = names["fit"]
    for key, truth in TRUTH[page].items():
        assert abs(fit.params[key] - truth) < 2.5 * fit.bse[key], key


@pytest.mark.parametrize("write", [jv.datasets.write_trial, jv.datasets.write_register])
def test_other_data_are_never_replaced(write, tmp_path):
    def contents():
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    assert write(str(tmp_path)) == tmp_path
    before = contents()
    write(tmp_path)
    with pytest.raises(FileExistsError, match="holds other data"):
        write(tmp_path, seed=2)
    assert contents() == before
