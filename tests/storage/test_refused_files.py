"""Loading runs no code from a file, and names what is wrong with one."""

import io
import json
import pickle
import zipfile
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from small_models import DATA, joint_fit

import jointva as jv
from jointva import load
from jointva.storage import migrations


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.jva"


def rewrite(path, change=lambda document: None, **replaced):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | replaced
    document = json.loads(members["fit.json"])
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(document)}).items():
            archive.writestr(name, content)


def first(document, kind):
    return next(record for record in document["records"] if record["type"] == kind)


def curves(fit):
    return fit.predict_markers(DATA.visits.head(20), times=[0.5, 1.5], level="population")["mean"]


def bent(x, power=2):
    return x**power


@pytest.mark.parametrize(
    "term",
    [
        "np.square(x)",
        "np.clip(t, 0, 2)",
        "np.interp(t, [0, 1, 4], [0, 1, 2])",
        "x.abs()",
        "g.map(scores)",
        "g.isin(chosen).astype(float)",
        "g.map(by_label)",
        "x.map(np.exp)",
        "C(dose, Treatment(1))",
        "C(dose, contr.helmert)",
        "cut(x, c(-Inf, 0, Inf))",
        "factor(g, levels=c(1, 0), labels=c('b', 'a'))",
        "bs(t, 4) + center(x)",
    ],
)
def test_known_functions_need_nothing_from_the_caller(term, path):
    scores, chosen, by_label = {0.0: 1.0, 1.0: 3.0}, {1}, pd.Series([2.0, 5.0], [1.0, 0.0])  # noqa: F841
    fit = jv.JointModel(f"a ~ {term} + (1 | id)", data=DATA.visits, time="t").fit()
    fit.save(path)
    np.testing.assert_array_equal(curves(load(path)), curves(fit))


@pytest.mark.parametrize(
    ("term", "name", "function"),
    [
        ("bent(t, power=3)", "bent", bent),
        ("x.map(bent)", "bent", bent),
        ("x.apply('abs')", "apply", lambda series, how: series.abs()),
    ],
)
@pytest.mark.parametrize("include_data", [False, True])
def test_other_functions_come_from_the_caller(term, name, function, include_data, path):
    fit = jv.JointModel(f"a ~ {term} + (1 | id)", data=DATA.visits, time="t").fit()
    fit.save(path, include_data=include_data)
    with pytest.raises(jv.FormulaError, match=f"call '{name}'.*functions="):
        load(path)
    np.testing.assert_array_equal(curves(load(path, functions={name: function})), curves(fit))


def test_what_cannot_be_stored_is_refused_when_saving(path):
    def shifted(x, by):
        return x + by.real

    by, one, other = 1j, lambda x: x**2, lambda x: x**3  # noqa: F841
    named = namedtuple("Parts", "real")(1.0)  # noqa: F841
    for terms, message in [
        ("shifted(x, by)", "of type complex"),
        ("shifted(x, named)", "of type Parts"),
        ("x.map(one) + x.map(other)", "two different"),
    ]:
        with pytest.raises(jv.JointVAError, match=message):
            jv.JointModel(f"a ~ {terms} + (1 | id)", data=DATA.visits, time="t").fit().save(path)
    assert not path.exists()


@pytest.mark.parametrize(
    ("fields", "name"),
    [
        ({"label": "to_csv", "target": None}, "to_csv"),
        ({"label": "abs.__globals__", "target": None}, "abs.__globals__"),
        ({"target": {"function": "numpy.savetxt"}}, "numpy.savetxt"),
        ({"target": {"function": "print"}}, "print"),
    ],
)
def test_a_name_outside_the_lists_is_not_looked_up(fields, name, path):
    jv.JointModel("a ~ np.square(x) + (1 | id)", data=DATA.visits, time="t").fit().save(path, include_data=True)
    rewrite(path, lambda document: first(document, "call")["fields"].update(fields))
    with pytest.raises(jv.FormulaError, match=f"call '{name}'"):
        load(path)


CHANGES = {
    "'pathlib.Path' is not a kind of record": lambda own: own["records"][0].update(type="pathlib.Path"),
    r"differs in the fields \['theta'\]": lambda own: first(own, "maximum")["fields"].pop("theta"),
    r"differs in the fields \['__class__'\]": lambda own: first(own, "factor")["fields"].update(__class__=1),
    "'eval' is not one of": lambda own: first(own, "expression")["fields"].update(function="eval"),
    "'pickle' is not a kind of value": lambda own: own.update(root={"pickle": ""}),
    "do not belong to its model": lambda own: first(own, "layout")["fields"].update(sizes={"tuple": [1] * 5}),
    "format is not known": lambda own: own.update(version="1"),
    r"newer jointva \(9.0\).*Upgrade": lambda own: own.update(version=migrations.format_version() + 1, release="9.0"),
}


@pytest.mark.parametrize("message", CHANGES)
def test_a_changed_document(message, path):
    joint_fit().save(path)
    rewrite(path, CHANGES[message])
    with pytest.raises(jv.DataError, match=message):
        load(path)


def test_a_pickled_array_is_not_read(path):
    joint_fit().save(path)
    np.save(member := io.BytesIO(), np.array([{}]), allow_pickle=True)
    rewrite(path, **{"arrays/0.npy": member.getvalue()})
    with pytest.raises(jv.DataError, match="allow_pickle"):
        load(path)


def test_a_cut_or_foreign_file(path):
    joint_fit().save(path)
    whole = path.read_bytes()
    np.savez(arrays := io.BytesIO(), x=np.ones(3))
    for content in (b"", whole[:100], whole[:-10], pickle.dumps({}), arrays.getvalue()):
        path.write_bytes(content)
        with pytest.raises(jv.DataError, match="damaged, or is not a saved fit"):
            load(path)


def test_a_flipped_bit_is_found_or_harmless(path):
    joint_fit().save(path)
    whole, n_found = path.read_bytes(), 0
    for place in range(0, len(whole), 53):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            assert load(path).cov_params().equals(joint_fit().cov_params())
        except jv.DataError:
            n_found += 1
    assert n_found > len(whole) / 53 / 2


def test_an_earlier_format_is_migrated(path):
    def rename(document, arrays):
        fields = first(document, "maximum")["fields"]
        fields["theta"] = fields.pop("old_name")

    joint_fit().save(path)
    rewrite(path, lambda own: (fields := first(own, "maximum")["fields"]).update(old_name=fields.pop("theta")))
    migrations.MIGRATIONS.append(rename)
    try:
        assert load(path).params.equals(joint_fit().params)
        load(path).save(path)
        assert load(path).params.equals(joint_fit().params)
    finally:
        migrations.MIGRATIONS.pop()


def test_wrong_arguments(path):
    with pytest.raises(FileNotFoundError):
        load(path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        joint_fit().save(path / "fit.jva")
    with pytest.raises(jv.FormulaError, match="name of a file"):
        joint_fit().save(io.BytesIO())
    with pytest.raises(jv.FormulaError, match="True or False"):
        joint_fit().save(path, include_data="no")
    with pytest.raises(jv.FormulaError, match="functions= takes a dict"):
        load(path, functions=[bent])
