"""A fit resumes from its checkpoint."""

import pytest
from small_models import DATA, assert_same_fit, joint, joint_fit

import jointva as jv
from jointva.report.progress import Progress


@pytest.mark.parametrize(("solver", "stop"), [("profiled", 6), ("psqn", 25)])
def test_an_interrupted_fit_resumes(solver, stop, tmp_path, monkeypatch):
    path = tmp_path / "fit.json"
    values = []

    def on_step(self, value, gain):
        values.append(value)
        if len(values) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "on_step", on_step)
    with pytest.raises(KeyboardInterrupt):
        joint().fit(solver=solver, checkpoint=path)
    assert_same_fit(joint().fit(solver=solver, checkpoint=str(path)), joint_fit())
    assert values[stop] >= values[stop - 1] > values[0]
    assert [file.name for file in tmp_path.iterdir()] == ["fit.json"]


def test_a_finished_fit_needs_no_more_steps(tmp_path):
    joint().fit(checkpoint=tmp_path / "fit.json")
    assert_same_fit(joint().fit(checkpoint=tmp_path / "fit.json", max_iter=1), joint_fit())


@pytest.mark.parametrize("other", [{"event": "t"}, {"visits": DATA.visits.iloc[1:]}])
def test_a_checkpoint_of_another_fit_is_refused_and_kept(other, tmp_path):
    path = tmp_path / "fit.json"
    joint().fit(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(jv.JointVAError, match="another model or other data"):
        joint(**other).fit(checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("text", ["id,t\n1,2\n", "[1]", '{"format": "jointva checkpoint 1"', ""])
def test_another_file_is_not_overwritten(text, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(jv.JointVAError, match="not a checkpoint"):
        joint().fit(checkpoint=tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_text() == text
