"""pandas 2.2 renamed the frequencies of periods. A file with either name opens under any pandas."""

import numpy as np
import pandas as pd
import pytest
from small_models import DATA

import jointva as jv
from jointva.storage import codec
from jointva.storage.indexes import build_index, index_fields

pytestmark = pytest.mark.filterwarnings("error")

# The names that pandas 2.1 and pandas 3 write, and the frequency that they stand for
FREQUENCIES = [
    ("A-DEC", "Y-DEC", pd.offsets.YearEnd(month=12)),
    ("A-JUN", "Y-JUN", pd.offsets.YearEnd(month=6)),
    ("2A-JAN", "2Y-JAN", pd.offsets.YearEnd(2, month=1)),
    ("Q-NOV", "Q-NOV", pd.offsets.QuarterEnd(startingMonth=11)),
    ("3M", "3M", pd.offsets.MonthEnd(3)),
    ("W-SAT", "W-SAT", pd.offsets.Week(weekday=5)),
    ("D", "D", pd.offsets.Day()),
    ("6H", "6h", pd.offsets.Hour(6)),
    ("90T", "90min", pd.offsets.Minute(90)),
    ("S", "s", pd.offsets.Second()),
    ("L", "ms", pd.offsets.Milli()),
    ("U", "us", pd.offsets.Micro()),
    ("N", "ns", pd.offsets.Nano()),
]


@pytest.mark.parametrize(("old_name", "new_name", "frequency"), FREQUENCIES, ids=[row[0] for row in FREQUENCIES])
def test_either_name_gives_the_same_periods(old_name, new_name, frequency):
    periods = pd.period_range("2020-03-02 05:06:07", periods=4, freq=frequency, name="wave").insert(2, pd.NaT)
    fields = index_fields(periods)
    assert fields["frequency"] in (old_name, new_name)
    for name in (old_name, new_name):
        pd.testing.assert_index_equal(build_index(fields | {"frequency": name}), periods)


@pytest.mark.parametrize("name", ["A-JUN", "Y-JUN"])
def test_a_fit_with_annual_periods(name, tmp_path, monkeypatch):
    def with_that_name(index):
        return index_fields(index) | ({"frequency": name} if isinstance(index, pd.PeriodIndex) else {})

    years = pd.period_range("1800", periods=len(DATA.deaths), freq=pd.offsets.YearEnd(month=6))
    fit = jv.JointModel(events="Surv(stop, event) ~ x + t", data=DATA.deaths.set_axis(years), time="t").fit()
    monkeypatch.setattr(codec, "index_fields", with_that_name)
    fit.save(tmp_path / "fit.jva", include_data=True)
    pd.testing.assert_index_equal(jv.load(tmp_path / "fit.jva").residuals("martingale").index, years)


def test_an_unknown_frequency_is_refused():
    values = np.array(["2020-01-01"], dtype="datetime64[ns]")
    with pytest.raises(ValueError, match="fortnight"):
        build_index({"kind": "periods", "values": values, "frequency": "fortnight", "name": None})
