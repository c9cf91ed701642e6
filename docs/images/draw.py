"""Redraws the figures of the docs, by running the pages' own examples in this folder."""

import os
import re
from pathlib import Path

import matplotlib

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    matplotlib.use("Agg")
    os.chdir(HERE)
    for page in ("tutorial.md", "plots.md", "trial.md", "register.md"):
        text = (HERE.parent / page).read_text(encoding="utf-8")
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
    for table in HERE.glob("summary.*"):  # The examples also write these, which are no figures.
        table.unlink()
