"""Bundled data."""

from importlib.resources import files

import pandas as pd

__all__ = ["load_pbc2"]


def load_pbc2() -> pd.DataFrame:
    """The Mayo Clinic trial in primary biliary cirrhosis: 1,945 visits of 312 patients, one row a visit.

    ``year`` is the time of the visit and ``years`` that of death, transplant or censoring, as ``status``
    says; ``status2`` is 1 for death. Both are in years of 365.24 days since enrolment.

    The data are those of Murtaugh et al. (1994), Hepatology 20:126-134, from ``pbcseq`` in R's
    survival package (LGPL), with the column names of ``pbc2`` in the R package JM.
    """
    with files(__name__).joinpath("pbc2.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")
