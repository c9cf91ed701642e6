"""What the simulated extracts share: drawing the times of events, and writing the files."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..aliases import FilePath

DAYS_A_YEAR = 365.25


def draw_event_times(rng: np.random.Generator, log_hazard: np.ndarray, growth: np.ndarray | float) -> np.ndarray:
    """Draws times from hazards of exp(log_hazard + growth * t). A hazard that fades may give an infinite time."""
    scaled = growth * rng.exponential(size=len(log_hazard)) * np.exp(-log_hazard)
    occurs = scaled > -1
    return np.where(occurs, np.log1p(np.where(occurs, scaled, 0.0)) / growth, np.inf)


def write_tables(folder: FilePath, tables: dict[str, pd.DataFrame]) -> Path:
    """Writes each table as a CSV file of its name. Refuses to replace a file that holds anything else."""
    folder = Path(folder)
    contents = {
        folder / f"{name}.csv": table.to_csv(index=False, lineterminator="\n").encode()
        for name, table in tables.items()
    }
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise FileExistsError(f"{path} exists and holds other data. Nothing was written; choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    return folder
