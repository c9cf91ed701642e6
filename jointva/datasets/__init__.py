"""The data sets that come with the package."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

from .register import write_register
from .trial import write_trial

__all__ = ["load_pbc2", "write_register", "write_trial"]


def load_pbc2() -> pd.DataFrame:
    """Load the Mayo Clinic trial in primary biliary cirrhosis: 1,945 visits of 312 patients.

    Returns
    -------
    DataFrame
        A new table with a row for each visit. Times are in years of 365.24 days since enrolment.

        - ``id``: the patient.
        - ``year``: the time of the visit.
        - ``years``: the time of death, transplant or censoring.
        - ``status``: which of these it was, as "dead", "transplanted" or "alive". ``status2`` is 1 for death.
        - ``drug``, ``age``, ``sex``: the treatment, "D-penicil" or "placebo"; the age at enrolment; and the sex.
        - ``ascites``, ``hepatomegaly``, ``spiders``, ``edema``: clinical signs at the visit, as text.
        - ``serBilir``, ``serChol``, ``albumin``, ``alkaline``, ``SGOT``, ``platelets``, ``prothrombin``: laboratory
          values at the visit. Some are missing, above all of ``serChol``.
        - ``histologic``: the stage of the disease, from 1 to 4.

    Notes
    -----
    The data are those of Murtaugh et al. (1994), Hepatology 20:126-134, from ``pbcseq`` in R's survival package (LGPL),
    with the column names of ``pbc2`` in the R package JM.

    Examples
    --------
    >>> import jointva as jv
    >>> pbc2 = jv.datasets.load_pbc2()
    >>> pbc2[["id", "year", "serBilir", "years", "status"]].head(3).round(1)
       id  year  serBilir  years status
    0   1   0.0      14.5    1.1   dead
    1   1   0.5      21.3    1.1   dead
    2   2   0.0       1.1   14.2  alive
    """
    with files(__name__).joinpath("pbc2.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")
