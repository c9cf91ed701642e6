"""The simulation studies' results as Markdown tables."""

import json
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from study_designs import FRAILTY, FRAILTY_VARIANCE, STUDIES, Key, Study
from timing import markdown_table, three_digits

Record = dict[str, Any]

KINDS = {"gva": "GVA", "profile": "GVA, profiles", "exact": "exact", "unconditioned": "GVA, `delayed_entry=False`"}


def label(key: Key) -> str:
    return f"{key[0]}: {key[1].replace('sd(', 'var(')}"


def read_records(folder: Path) -> list[Record]:
    records = {}
    for path in sorted(folder.glob("*.jsonl")):
        for line in path.read_text().splitlines():
            with suppress(json.JSONDecodeError):  # blank, or cut short by an interruption
                record = json.loads(line)
                records[record["study"], record["number"], record["kind"]] = record
    return list(records.values())


def results(records: list[Record], kind: str, key: Key) -> pd.DataFrame:
    """The estimate and interval of every fit that converged, by data set."""
    own = [record for record in records if record["kind"] == kind and record["converged"]]
    found = {record["number"]: record["estimates"][label(key)] for record in own if label(key) in record["estimates"]}
    return pd.DataFrame(list(found.values()), list(found), ["estimate", "lower", "upper"], dtype=float)


def with_error(values: pd.Series) -> str:
    return f"{values.mean():.4f} ({values.sem():.4f})"


def coverage(found: pd.DataFrame, truth: float) -> str:
    """A missing limit counts as a miss."""
    return f"{((found['lower'] <= truth) & (truth <= found['upper'])).mean():.3f}" if len(found) else ""


def accuracy_table(study: Study, records: list[Record], kind: str) -> str:
    rows = []
    for key, truth in study.truth.items():
        found = results(records, kind, key)
        errors = found["estimate"] - truth
        row = {"parameter": label(key), "truth": f"{truth:g}", "bias (MC error)": with_error(errors)}
        row |= {"RMSE": f"{np.sqrt((errors**2).mean()):.4f}", "Wald": coverage(found, truth)}
        if kind == "gva":
            row["profile"] = coverage(results(records, "profile", key), truth)
        if kind == "gva" and (paper := study.published.get(key)):
            row |= {"paper: bias": f"{paper.bias:.4f} ({paper.error:.4f})", "paper: RMSE": f"{paper.rmse:.4f}"}
            shares = {"paper: Wald": paper.wald, "paper: profile": paper.profile}
            row |= {column: f"{share:.3f}" for column, share in shares.items() if share is not None}
        rows.append(row)
    return markdown_table(rows, list(dict.fromkeys(column for row in rows for column in row)))


def paired(records: list[Record], kind: str, key: Key) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The GVA's results and another kind's, on the data sets that have both."""
    return results(records, "gva", key).align(results(records, kind, key), join="inner", axis=0)


def entry_table(study: Study, records: list[Record]) -> str:
    rows = []
    for key, truth in study.truth.items():
        right, wrong = paired(records, "unconditioned", key)
        rows.append(
            {
                "parameter": label(key),
                "bias, conditioned": with_error(right["estimate"] - truth),
                "bias, not conditioned": with_error(wrong["estimate"] - truth),
                "difference": with_error(wrong["estimate"] - right["estimate"]),
                "Wald, conditioned": coverage(right, truth),
                "Wald, not conditioned": coverage(wrong, truth),
            }
        )
    return markdown_table(rows, list(rows[0]))


def frailty_row(name: str, records: list[Record]) -> dict[str, str]:
    (gva, exact), paper = paired(records, "exact", FRAILTY), STUDIES[name].published[FRAILTY]
    return {
        "study": name,
        "data sets": f"{len(gva):,}",
        "bias, GVA": with_error(gva["estimate"] - FRAILTY_VARIANCE),
        "bias, exact": with_error(exact["estimate"] - FRAILTY_VARIANCE),
        "exact - GVA": with_error(exact["estimate"] - gva["estimate"]),
        "Wald, GVA": coverage(gva, FRAILTY_VARIANCE),
        "Wald, exact": coverage(exact, FRAILTY_VARIANCE),
        "paper: bias, GVA": f"{paper.bias:.4f} ({paper.error:.4f})",
    }


def count_row(name: str, kind: str, records: list[Record]) -> dict[str, str]:
    return {
        "study": name,
        "fit": KINDS[kind],
        "data sets": f"{len(records):,}",
        "failed": str(sum(not record["converged"] for record in records)),
        "singular": str(sum(record.get("singular", False) for record in records)),
        "warned": str(sum(bool(record["warnings"]) for record in records)),
        "median seconds": three_digits(np.median([record["seconds"] for record in records])),
    }


def troubles(records: list[Record]) -> str:
    """Each distinct message once, with how often it came and where first."""
    counts, examples = Counter[str](), {}
    for record in records:
        for message in dict.fromkeys([*record["warnings"], *([record["error"]] if "error" in record else [])]):
            pattern = f"{record['study']} {record['kind']} " + re.sub(r"-?\d[\d.e+-]*", "", message)
            counts[pattern] += 1
            examples.setdefault(
                pattern, f"{record['study']}, {record['kind']}, as in no. {record['number']}: {message}"
            )
    return "\n".join(f"- {n} of {examples[pattern]}" for pattern, n in counts.most_common()) or "None."


def report(records: list[Record]) -> str:
    blocks = ["Coverage is of 95% intervals. Failed fits are counted below, and left out of the other tables."]
    counts, frailties = [], []
    for name, study in STUDIES.items():
        if not (own := [record for record in records if record["study"] == name]):
            continue
        by_kind = {kind: found for kind in KINDS if (found := [record for record in own if record["kind"] == kind])}
        counts += [count_row(name, kind, found) for kind, found in by_kind.items()]
        facts = pd.DataFrame(own).drop_duplicates("number")[["subjects", "visits", "censored"]].mean()
        blocks += [
            f"## {study.title}",
            f"{facts['subjects']:,.0f} subjects, {facts['visits']:.2f} visits each, {facts['censored']:.1%} censored.",
        ]
        for kind in (kind for kind in ("gva", "exact") if kind in by_kind):
            blocks += [f"`likelihood={kind!r}`, {len(by_kind[kind]):,} data sets:", accuracy_table(study, own, kind)]
        if {"gva", "unconditioned"} <= by_kind.keys():
            blocks += ["With and without conditioning on survival to entry:", entry_table(study, own)]
        if study.has_two_markers and {"gva", "exact"} <= by_kind.keys():
            frailties.append(frailty_row(name, own))
    if frailties:
        blocks += ["## The frailty variance, on the same data sets", markdown_table(frailties, list(frailties[0]))]
    blocks += ["## Fits", markdown_table(counts, list(counts[0])), "## Warnings and errors", troubles(records)]
    return "\n\n".join(blocks)
