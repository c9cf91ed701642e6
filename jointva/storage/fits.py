"""Writes a fit to a file, and builds it again."""

import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..design.build import design_for
from ..design.memory import available_memory
from ..design.shards import Shards
from ..errors import DataError, DataWarning, FormulaError, JointVAError, warn
from ..estimation.problem import FitProblem
from ..files import as_path
from ..fitted.model import FittedModel
from ..parameters.layout import ParameterLayout, lay_out_parameters
from ..parameters.user_values import constraints_for_fixed
from ..version import __version__
from .archive import read_arrays, read_document, write_archive
from .bindings import SavedData, SavedFit
from .codec import Decoder, Encoder
from .functions import FunctionLookup
from .migrations import MIGRATIONS, format_version
from .tables import from_saved_data, to_saved_data

_FORMAT = "jointva fit"


def _data_of(fit: FittedModel) -> SavedData:
    """What a fit needs to return to its subjects after loading."""
    problem = fit.require_problem()
    if fit.checked_data is None:
        raise JointVAError("The rows of Dask DataFrames stay on the workers. Save the fit without include_data=.")
    return SavedData(to_saved_data(fit.checked_data, fit.specs.readers), problem.clusters, problem.settings)


def _warn_of_ids(fit: FittedModel) -> None:
    """The levels of a factor are saved, so a file without data could still name the subjects."""
    readers = fit.specs.readers
    covariates = [marker.covariates for marker in readers.markers] + [event.covariates for event in readers.events]
    if any(readers.options.id in of_part.columns for of_part in covariates):
        warn(f"A formula has {readers.options.id!r} as a covariate, so the file may hold ids.", DataWarning)


def save_fit(fit: FittedModel, path: Any, include_data: bool) -> None:
    """Writes the file of `JointResults.save`."""
    if not isinstance(include_data, bool | np.bool_):
        raise FormulaError(f"include_data= must be True or False, not {include_data!r}.")
    if not include_data:
        _warn_of_ids(fit)
    encoder = Encoder()
    root = encoder(SavedFit(fit, fit.fingerprint, _data_of(fit) if include_data else None))
    document = {
        "format": _FORMAT,
        "version": format_version(),
        "release": __version__,
        "n_arrays": len(encoder.arrays),
        "root": root,
        "records": encoder.records,
    }
    write_archive(as_path("path", path), document, encoder.arrays)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Turns any error into a `DataError` that names the file, since damage can surface as nearly any."""
    try:
        yield
    except (JointVAError, MemoryError, Warning):
        raise
    except Exception as error:
        raise DataError(
            f"{str(path)!r} is damaged, or is not a saved fit ({type(error).__name__}: {error})."
        ) from error


def _read(path: Path) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The document and the arrays of a file, migrated to the current format."""
    with open(path, "rb") as file, _reporting_damage(path), zipfile.ZipFile(file) as archive:
        document = read_document(archive)
        version = document["version"] if document["format"] == _FORMAT else None
        if type(version) is not int or version < 1:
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


def _checked_layout(fit: FittedModel) -> ParameterLayout:
    """The saved layout, with what follows from the model. Refuses records that are sound but do not fit together."""
    expected = lay_out_parameters(fit.design_info)
    has_expected_layout = fit.layout.sizes == expected.sizes and fit.layout.keys == expected.keys
    if not has_expected_layout or fit.maximum.theta.shape != (len(expected),):
        raise ValueError("its estimates do not belong to its model")
    return replace(fit.layout, marker_spellings=expected.marker_spellings)


def _with_subjects(fit: FittedModel, data: SavedData) -> FittedModel:
    """Builds the subjects' design again from their saved rows."""
    design = design_for(fit.design_info, Shards([data.tables.cohort]), available_memory())
    constraints = constraints_for_fixed(fit.layout, fit.fixed)
    problem = FitProblem(design, fit.layout, constraints, data.settings, None, data.clusters)
    return replace(fit, problem=problem, checked_data=from_saved_data(data.tables))


def load_fit(path: str | os.PathLike[str], functions: Mapping[str, Callable[..., Any]]) -> FittedModel:
    """Reads the file of any release. ``functions`` are the user's own that its formulas call."""
    path = as_path("path", path)
    lookup = FunctionLookup(functions)
    document, arrays = _read(path)
    with _reporting_damage(path):
        saved = Decoder(document["records"], arrays, lookup)(document["root"])
        lookup.require_all()
        fit = replace(saved.estimates, layout=_checked_layout(saved.estimates), saved_fingerprint=saved.fingerprint)
        return fit if saved.data is None else _with_subjects(fit, saved.data)
