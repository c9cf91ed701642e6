"""The saved format does not depend on the code's names or tuning."""

import inspect

import numpy as np
import pytest
from storage.write_golden import HERE, halved

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.quadrature import rules, time_nodes
from jointva.storage import migrations
from jointva.storage.bindings import BINDINGS
from jointva.storage.schema import RECORDS


def test_every_kind_of_record_has_a_class():
    assert BINDINGS.keys() == RECORDS.keys()


@pytest.mark.parametrize("kind", RECORDS)
def test_every_attribute_is_stored_or_declared_not_to_be(kind):
    binding = BINDINGS[kind]
    stored = [binding.attribute(field).name for field in RECORDS[kind]]
    advice = "A renamed attribute needs its entry in storage/bindings.py, and a new one a new format version."
    assert sorted([*stored, *binding.not_stored]) == sorted(inspect.signature(binding.cls).parameters), advice


@pytest.mark.parametrize("version", range(1, migrations.format_version() + 1))
def test_retuned_quadratures_leave_a_saved_fit_at_least_as_accurate(version, monkeypatch):
    path = HERE / f"version_{version}" / "with_data.jva"
    before = fitted_model_of(jv.load(path, functions={"halved": halved})).maximum
    nodes_before = np.array(rules.node_counts_of(before.accuracy.main.indices))
    factor_before = time_nodes.node_factor_of(before.time_level)
    assert nodes_before.max() >= 4

    monkeypatch.setattr(rules, "_COUNTS", (1, 2, 3, 5, 7, 10, 14, 20, 30, 45, 70, 100, 150))
    monkeypatch.setattr(time_nodes, "NODE_GROWTH", 1.3)
    after = fitted_model_of(jv.load(path, functions={"halved": halved})).maximum
    nodes_after = np.array(rules.node_counts_of(after.accuracy.main.indices))
    assert (nodes_after >= nodes_before).all()
    assert (nodes_after <= 1.3 * nodes_before).all()
    assert factor_before <= time_nodes.node_factor_of(after.time_level) < 1.3 * factor_before
