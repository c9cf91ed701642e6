"""Writes a fit to a file, and builds it again."""

import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..design.build import design_for
from ..design.memory import available_memory
from ..errors import DataError, DataWarning, FormulaError, JointVAError, warn
from ..estimation.layout import lay_out_parameters
from ..estimation.problem import Problem
from ..estimation.user_values import holding_all
from ..files import as_path
from ..results import JointResults
from ..results.core import Core, Estimates
from ..shards import Shards
from .archive import read_arrays, read_document, write_archive
from .codec import Decoder, Encoder
from .functions import Library
from .migrations import MIGRATIONS, format_version
from .schema import SavedData, SavedFit
from .tables import restored_reading, saved_reading

_FORMAT = "jointva fit"


def _data_of(fit: Core) -> SavedData:
    problem, reading = fit._problem, fit._reading
    if reading is None:
        raise JointVAError("The rows of Dask DataFrames stay on the workers. Save the fit without include_data=.")
    return SavedData(saved_reading(reading, problem.design.blueprint.specs.readers), problem.clusters, problem.settings)


def _warn_of_ids(estimates: Estimates) -> None:
    readers = estimates.blueprint.specs.readers
    covariates = [own.covariates for own in readers.markers] + [own.covariates for own in readers.events]
    if any(readers.options.id in own.columns for own in covariates):
        warn(f"A formula has {readers.options.id!r} as a covariate, so the file may hold ids.", DataWarning)


def save(fit: Core, path: Any, include_data: bool) -> None:
    from .. import __version__

    if not isinstance(include_data, bool | np.bool_):
        raise FormulaError(f"include_data= must be True or False, not {include_data!r}.")
    if not include_data:
        _warn_of_ids(fit._estimates)
    encoder = Encoder()
    root = encoder(SavedFit(fit._estimates, fit._fingerprint, _data_of(fit) if include_data else None))
    header = {"format": _FORMAT, "version": format_version(), "release": __version__, "n_arrays": len(encoder.arrays)}
    write_archive(as_path("path", path), header | {"root": root, "records": encoder.records}, encoder.arrays)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Damage can surface as nearly any exception."""
    try:
        yield
    except (JointVAError, MemoryError, Warning):
        raise
    except Exception as error:
        raise DataError(
            f"{str(path)!r} is damaged, or is not a saved fit ({type(error).__name__}: {error})."
        ) from error


def _read(path: Path) -> tuple[dict[str, Any], list[np.ndarray]]:
    """In the current format."""
    with open(path, "rb") as file, _reporting_damage(path), zipfile.ZipFile(file) as archive:
        document = read_document(archive)
        if document["format"] != _FORMAT or type(version := document["version"]) is not int or version < 1:
            raise ValueError("its format is not known")
        if version > format_version():
            raise DataError(
                f"{str(path)!r} was saved by a newer jointva ({document.get('release')}) in format {version}, and "
                f"this one reads formats up to {format_version()}. Upgrade jointva."
            )
        arrays = read_arrays(archive, document["n_arrays"])
        for migrate in MIGRATIONS[version - 1 :]:
            migrate(document, arrays)
    return document, arrays


def _check_sizes(estimates: Estimates) -> None:
    layout, expected = estimates.layout, lay_out_parameters(estimates.blueprint)
    if (layout.sizes, layout.keys, estimates.maximum.theta.shape) != (expected.sizes, expected.keys, (len(layout),)):
        raise ValueError("its estimates do not belong to its model")


def _with_subjects(estimates: Estimates, data: SavedData) -> JointResults:
    design = design_for(estimates.blueprint, Shards([data.reading.cohort]), available_memory())
    constraints = holding_all(estimates.layout, estimates.fixed)
    problem = Problem(design, estimates.layout, constraints, data.settings, None, data.clusters)
    return JointResults(estimates, problem, restored_reading(data.reading))


def load(path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None) -> JointResults:
    """Opens a fit that `JointResults.save` wrote, in this release or an earlier one. It runs no code from the file.

    ``functions`` gives, by name, whatever the formulas call besides the package's and numpy's mathematical functions.
    """
    path, library = as_path("path", path), Library({} if functions is None else functions)
    document, arrays = _read(path)
    with _reporting_damage(path):
        saved = Decoder(document["records"], arrays, library)(document["root"])
        library.require_all()
        _check_sizes(saved.estimates)
        estimates, data = saved.estimates, saved.data
        fit = JointResults(estimates, None, None) if data is None else _with_subjects(estimates, data)
        fit._fingerprint = saved.fingerprint
    return fit
