"""Redraws the figures of the docs, by running the pages' own examples."""

import os
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    matplotlib.use("Agg")
    with tempfile.TemporaryDirectory() as folder:  # The examples write other files too.
        os.chdir(folder)
        for page in ("tutorial.md", "plots.md", "trial.md", "register.md"):
            text = (HERE.parent / page).read_text(encoding="utf-8")
            exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
        os.chdir(HERE)
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, HERE)
