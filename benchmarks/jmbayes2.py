"""Times jointva's exact fit and JMbayes2 on pbc2, with one marker and with three, and compares their associations.

    python benchmarks/jmbayes2.py

R must have JMbayes2 installed. It takes some minutes.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import hardware, markdown_table, median_time, three_digits, versions

import jointva as jv

MARKERS = {
    "bili": jv.Marker("log(serBilir) ~ year + (year | id)"),
    "albumin": jv.Marker("albumin ~ year + (year | id)"),
    "liver": jv.Marker("liver ~ year + (1 | id)", family="binomial"),
}


def read_visits() -> pd.DataFrame:
    """Returns the columns that the models use, with hepatomegaly as 0, 1 or missing."""
    pbc2 = jv.datasets.load_pbc2()
    liver = (pbc2["hepatomegaly"] == "Yes").astype(float).where(pbc2["hepatomegaly"].notna())
    return pbc2[["id", "year", "years", "status2", "age", "serBilir", "albumin"]].assign(liver=liver)


def fit_exactly(visits: pd.DataFrame, names: list[str]) -> jv.JointResults:
    """Fits JMbayes2's model: independent errors, and a hazard that depends on each marker's whole fitted value."""
    markers = {name: MARKERS[name] for name in names}
    events = {"death": "Surv(years, status2) ~ age"}
    model = jv.JointModel(markers, events, visits, time="year", association="mean", cov_resid="diagonal")
    return model.fit("exact", n_threads=2, progress=False)


def run_peer(visits: pd.DataFrame, n_markers: int) -> tuple[float, np.ndarray]:
    """Returns JMbayes2's seconds, and each association's posterior mean and standard deviation as (markers, 2)."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pbc2.csv")
        visits.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, str(n_markers)]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    seconds, *associations = map(float, output.splitlines()[-1].split())
    return seconds, np.reshape(associations, (n_markers, 2))


def listed(estimates_and_errors: np.ndarray) -> str:
    return ", ".join(f"{estimate:.2f} ({error:.2f})" for estimate, error in estimates_and_errors)


def compare(visits: pd.DataFrame, names: list[str]) -> dict[str, str]:
    seconds, fit = median_time(partial(fit_exactly, visits, names), 7)
    assert fit.converged
    keys = [("death", f"value({name})") for name in names]
    peer_seconds, peer_associations = run_peer(visits, len(names))
    return {
        "Markers": ", ".join(names),
        "jointva (s)": three_digits(seconds),
        "JMbayes2 (s)": three_digits(peer_seconds),
        "Ratio": three_digits(peer_seconds / seconds),
        "Our associations (SE)": listed(np.column_stack([fit.params[keys], fit.bse[keys]])),
        "Its posterior means (SD)": listed(peer_associations),
    }


if __name__ == "__main__":
    rows = [compare(read_visits(), names) for names in (["bili"], list(MARKERS))]
    print(markdown_table(rows, list(rows[0])), end="\n\n")
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")
