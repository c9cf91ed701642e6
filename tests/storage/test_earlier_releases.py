"""A file that any release wrote still opens, whole."""

import json
import subprocess
import sys

import numpy as np
import pytest
from storage.write_golden import HERE, halved, numbers, vocabulary

from jointva import load
from jointva.storage import migrations

pytestmark = pytest.mark.oldest
VERSIONS = range(1, migrations.format_version() + 1)
FIRST_VERSIONS = {"rich": 1, "with_data": 1, "extracts": 4, "links": 5}  # of the kept files


@pytest.mark.parametrize(
    ("name", "version"),
    [(name, version) for name, first in FIRST_VERSIONS.items() for version in VERSIONS if version >= first],
)
def test_kept_files_give_their_numbers(version, name):
    path = HERE / f"version_{version}" / f"{name}.jva"
    fit, expected = load(path, functions={"halved": halved}), json.loads(path.with_suffix(".json").read_text())
    found = numbers(fit, with_data=name != "rich")
    assert [list(key) for key in fit.params.index] == expected["keys"]
    assert "Joint Model Results" in fit.summary().as_text()
    for label, (values, tolerance) in expected["numbers"].items():
        np.testing.assert_allclose(found[label][0], values, tolerance, tolerance / 10, err_msg=label)


def test_the_schema_is_that_of_its_format_version():
    kept = json.loads((HERE / f"version_{migrations.format_version()}" / "vocabulary.json").read_text())
    assert vocabulary()["fields"] == kept["fields"], (
        "Add a migration to storage/migrations.py, and run write_golden.py."
    )


@pytest.mark.parametrize("version", VERSIONS)
def test_no_function_that_a_file_may_name_is_dropped(version):
    kept = json.loads((HERE / f"version_{version}" / "vocabulary.json").read_text())
    for kind in ("functions", "methods"):
        assert set(kept[kind]) <= set(vocabulary()[kind])


def test_a_fresh_process_predicts_the_same(tmp_path):
    fit = load(HERE / "version_1" / "rich.jva", functions={"halved": halved})
    fit.save(tmp_path / "again.jva")
    code = (
        "import json, sys; from jointva import load; sys.path.insert(0, sys.argv[1]); import write_golden;"
        "print(json.dumps(write_golden.numbers(load(sys.argv[2], functions={'halved': lambda x: x / 2}), False)))"
    )
    run = subprocess.run([sys.executable, "-c", code, HERE, tmp_path / "again.jva"], capture_output=True, check=True)
    for label, (values, _) in numbers(fit, with_data=False).items():
        np.testing.assert_allclose(json.loads(run.stdout)[label][0], values, rtol=1e-10, err_msg=label)
