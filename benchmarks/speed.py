"""Times jointva's bound and VAJointSurv from tables in memory to standard errors, and prints a Markdown table.

    python benchmarks/speed.py [CASE ...] [--also psqn exact markers profiles] [--no-peer]

The peer runs where R has it installed, and needs minutes for each of sim_multivariate and sim_delayed.
The exit status is 1 if a fit of ours does not converge, if its bound is below the peer's, or if the peer fails.
"""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import cohorts
from timing import hardware, markdown_table, median_time, three_digits, versions

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.examples import pbc2
from jointva.quadrature.rules import QuadratureSpec
from jointva.quadrature.time_nodes import MAX_TIME_LEVEL

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "tests"))
import reference_cases  # noqa: E402

CASES = ["pbc2_paper", "pbc2_competing", "sim_value", "sim_slope", "sim_multivariate", "sim_delayed"]
FITS: dict[str, dict[str, str]] = {
    "jointva": {"likelihood": "gva"},
    "default": {"likelihood": "auto"},
    "psqn": {"solver": "psqn"},
    "exact": {"likelihood": "exact"},
}
FINE_ERROR = 1e-4  # what the two fine quadratures may still differ by
FINE_ENTRY_GRID = (6, 4, 2, 1)  # 28, 13, 6 and 4 nodes along the principal axes of the delayed-entry integral


class Timed(NamedTuple):
    seconds: float
    converged: bool
    bound: float | None  # with fine quadrature; None for the exact likelihood


@dataclass(frozen=True)
class Outcome:
    case: str
    fits: dict[str, Timed]
    peer: dict[str, Any] | None  # what peer.R prints
    peer_error: str | None

    def ratios(self) -> dict[str, float]:
        seconds = {name: fit.seconds for name, fit in self.fits.items()}
        if self.peer is not None:
            seconds["peer"] = self.peer["seconds"]
        pairs = [("peer", "jointva"), ("peer", "psqn"), ("exact", "jointva"), ("peer", "default")]
        return {f"{a} / {b}": seconds[a] / seconds[b] for a, b in pairs if a in seconds and b in seconds}

    def faults(self) -> list[str]:
        found = [] if self.peer_error is None else [f"the peer failed: {self.peer_error}"]
        for name, fit in self.fits.items():
            if not fit.converged:
                found.append(f"{name} did not converge")
            if self.peer and fit.bound is not None and not fit.bound >= self.peer["llf_fine"] - FINE_ERROR:
                found.append(f"the bound of {name} is {self.peer['llf_fine'] - fit.bound:.2g} below the peer's")
        return [f"{self.case}: {fault}" for fault in found]

    def cells(self) -> dict[str, str]:
        row = {"Case": self.case} | {f"{name} (s)": three_digits(fit.seconds) for name, fit in self.fits.items()}
        row |= {name: three_digits(ratio) for name, ratio in self.ratios().items()}
        row["Bound"] = f"{self.fits['jointva'].bound:.4f}"
        if self.peer is not None:
            row["peer (s)"] = three_digits(self.peer["seconds"])
            row["its Hessian (s)"] = three_digits(self.peer["of_which_hessian"])
            row["Peer's bound"] = f"{self.peer['llf_fine']:.4f}" + ("" if self.peer["converged"] else ", not converged")
        return row


def fine_bound(fit: jv.JointResults) -> float:
    """The bound at the fit's estimates, with finer rules than the fit chose for itself."""
    objective = fitted_model_of(fit).problem.objective(fitted_model_of(fit).maximum)
    objective.use_time_level(min(objective.time_level + 3, MAX_TIME_LEVEL))
    if objective.n_entry_axes:
        objective.use_rules(objective.main_rule, QuadratureSpec((FINE_ENTRY_GRID[: objective.n_entry_axes],)))
    return objective.weight_unit * objective.evaluate(fitted_model_of(fit).maximum.theta)[0]


def time_fit(case: str, options: dict[str, str], threads: int, runs: int) -> Timed:
    def tables_to_standard_errors() -> tuple[jv.JointResults, Any]:
        fit = reference_cases.fit_case(case, n_threads=threads, progress=False, **options)
        return fit, fit.bse

    # Files are read in the untimed run alone, as the peer's clock also starts after reading.
    readers = {name: cache(getattr(reference_cases, name)) for name in ("load_table", "load_case")}
    with mock.patch.multiple(reference_cases, **readers):
        seconds, (fit, _) = median_time(tables_to_standard_errors, runs)
    return Timed(seconds, fit.converged, None if fit.likelihood == "exact" else fine_bound(fit))


def why_no_peer() -> str | None:
    if shutil.which("Rscript") is None:
        return "Rscript is not on the path"
    probe = subprocess.run(["Rscript", "-e", "library(VAJointSurv)"], capture_output=True)
    return "R cannot load it" if probe.returncode else None


def run_peer(case: str, threads: int) -> tuple[dict[str, Any] | None, str | None]:
    """The peer's figures, or why there are none."""
    call = reference_cases.load_case(case)["call"]
    parts = [call, *call["markers"].values(), *call["events"].values()]
    names = {part[key] for part in parts for key in ("data", "event_data") if key in part}
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: Path(folder, f"{name}.csv") for name in names}
        for name, path in paths.items():
            reference_cases.load_table(name).to_csv(path, index=False)
        tables = [f"{name}={path}" for name, path in paths.items()]
        run = subprocess.run(["Rscript", HERE / "peer.R", case, str(threads), *tables], capture_output=True, text=True)
    if run.returncode:
        return None, " ".join(run.stderr.split()) or f"exit status {run.returncode}"
    figures = json.loads(run.stdout.splitlines()[-1])
    return (None, "its bound is not finite") if figures["llf_fine"] is None else (figures, None)


def table(outcomes: list[Outcome]) -> str:
    rows, ratios = [outcome.cells() for outcome in outcomes], [outcome.ratios() for outcome in outcomes]
    complete = [name for name in ratios[0] if all(name in others for others in ratios)]
    if complete and len(outcomes) > 1:
        means = {name: three_digits(statistics.geometric_mean(row[name] for row in ratios)) for name in complete}
        rows.append({"Case": "Geometric mean"} | means)
    order = ["Case", "jointva (s)", "peer (s)", "its Hessian (s)", "peer / jointva", "default (s)", "peer / default"]
    order += ["psqn (s)", "peer / psqn", "exact (s)", "exact / jointva", "Bound", "Peer's bound"]
    return markdown_table(rows, [column for column in order if any(column in row for row in rows)])


def many_markers(threads: int, peers: dict[str, Any]) -> None:
    def fit(study: Any) -> jv.JointResults:
        result = study.model().fit("gva", n_threads=threads, progress=False)
        assert result.converged
        assert result.bse.notna().all()
        return result

    study = cohorts.many_markers(20, 5000)
    seconds, result = median_time(lambda: fit(study), 1, warm_up=lambda: fit(cohorts.many_markers(2, 200)))
    print(f"- 20 markers, 5,000 subjects, {result.n_params:,} parameters, with standard errors: {seconds:.1f} s.")
    if peer := peers.get("sim_multivariate"):
        print(f"  That is {seconds / peer['seconds']:.2f} of the peer's time for sim_multivariate.")


def profiles(threads: int, peers: dict[str, Any]) -> None:
    model = pbc2.model()
    fitting, fit = median_time(lambda: model.fit("gva", n_threads=threads), 7)
    keys = [key for key in fit.params.index if key[1].startswith("value")]
    profiling, _ = median_time(lambda: fit.conf_int(method="profile", params=keys), 7)
    print(f"- The example's three profile intervals take {profiling:.3f} s, {profiling / fitting:.1f} times its fit().")


EXTRAS = {"markers": many_markers, "profiles": profiles}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--also", nargs="+", default=[], choices=["psqn", "exact", *EXTRAS], help="more to time")
    parser.add_argument("--no-peer", action="store_true", help="time jointva alone")
    parser.add_argument("--threads", type=int, default=2, help="for both packages (default 2)")
    parser.add_argument("--runs", type=int, default=7, help="of each jointva fit (default 7); the peer runs once")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    if min(arguments.threads, arguments.runs) < 1:
        parser.error("--threads and --runs must be at least 1")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    absence = "--no-peer was given" if arguments.no_peer else why_no_peer()
    outcomes = []
    for case in arguments.cases or CASES:
        print(f"timing {case}", file=sys.stderr, flush=True)
        fits = {
            name: time_fit(case, FITS[name], arguments.threads, arguments.runs)
            for name in FITS
            if name in ["jointva", "default", *arguments.also]
        }
        outcomes.append(Outcome(case, fits, *((None, None) if absence else run_peer(case, arguments.threads))))

    print(table(outcomes), end="\n\n")
    print(f"- Threads: {arguments.threads}. Times of jointva are medians of {arguments.runs} runs.")
    print("- Bounds are evaluated at each package's estimates with fine quadrature, outside the timing.")
    peers = {outcome.case: outcome.peer for outcome in outcomes if outcome.peer}
    for name in (name for name in EXTRAS if name in arguments.also):
        EXTRAS[name](arguments.threads, peers)
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")
    if absence:
        print(f"- VAJointSurv was not run: {absence}.")
    elif peer := next((outcome.peer for outcome in outcomes if outcome.peer), None):
        print(
            f"- Peer: one run of VAJointSurv {peer['version']} at its defaults, R {peer['r_version']}, {peer['blas']}."
        )
    faults = [fault for outcome in outcomes for fault in outcome.faults()]
    for fault in faults:
        print(f"- FAILED, {fault}.")
    if not absence and not faults:
        print(f"- Every bound of jointva is at least the peer's, to within {FINE_ERROR:g}.")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
