"""Written limits, borrowed covariates, dates, clusters and default knots are read on shards as in one table."""

import pandas as pd
import pytest
from inputs.support import assert_same_fit, long_table

import jointva as jv

dd = pytest.importorskip("dask.dataframe")


def test_the_fit_is_that_of_pandas(client):
    rows = long_table().groupby("id").head(3)
    bili = rows["serBilir"]
    visits = rows[["id", "year"]].assign(bili=bili.astype(str).mask(bili < 0.6, "<0.6").mask(bili > 15, ">15"))
    subjects = rows[["id", "years", "age", "sex"]].assign(
        died=pd.Series(pd.Timestamp("2010-01-01"), rows.index).where(rows["status2"] == 1), centre=rows["id"] % 30
    )
    subjects = subjects.drop_duplicates("id")

    def model(visits, subjects):
        marker = jv.Marker("log(bili) ~ ns(year, 3) + sex + (1 | id)", detection_limit=True, upper_limit=12)
        death = "Surv(years, !is.na(died)) ~ rcs(age, 3) + value(log(bili)) + cluster(centre)"
        return jv.JointModel({"marker": marker}, {"death": death}, visits, subjects, time="year")

    spread = model(dd.from_pandas(visits, npartitions=3), dd.from_pandas(subjects, npartitions=2))
    assert_same_fit(spread.fit(client=client), model(visits, subjects).fit())
