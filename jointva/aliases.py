"""Names for the types that the public calls take and return.

They serve readers and type checkers. The calls check their arguments themselves, and say what is wrong.
"""

import os
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    class Panel(Axes):
        """The matplotlib `Axes` that a plot has drawn on."""

        figure: Figure  # matplotlib also allows a SubFigure, for which a checker would refuse `.figure.savefig`

    class Panels(Panel, np.ndarray):  # type: ignore[misc]
        """One matplotlib `Axes`, or a numpy array of them if the plot has several panels.

        The number of panels depends on the model, so a type checker is told to allow the uses of both.
        """

else:
    # Dask and matplotlib are optional and slow to import. With these stand-ins, annotations can still be evaluated.
    Client = Axes = Panel = Panels = object


# Numbers


class SupportsArray(Protocol):
    """Anything that numpy reads as an array, such as a pandas or polars Series."""

    def __array__(self) -> np.ndarray: ...


Integer: TypeAlias = int | np.integer
"""A whole number, Python's or numpy's."""

Number: TypeAlias = float | np.floating | Integer
"""A real number, Python's or numpy's."""

Numbers: TypeAlias = Number | Sequence[Number] | SupportsArray
"""One number, or a list or array of them."""

Matrix: TypeAlias = Number | Sequence[Numbers] | SupportsArray
"""A list of rows, an array or a DataFrame. One number is a 1 by 1 matrix."""

Seed: TypeAlias = (
    Integer
    | Sequence[Integer]
    | np.ndarray
    | np.random.Generator
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.RandomState
)
"""Whatever `numpy.random.default_rng` takes; usually a whole number or a Generator."""


# Tables and subjects


class DataFrameLike(Protocol):
    """A pandas or polars DataFrame, or a pyarrow Table. A model can also be fitted to a Dask DataFrame."""

    @property
    def columns(self) -> object: ...


Table: TypeAlias = DataFrameLike | Mapping[str, object]
"""A data frame, or a dict from a column's name to its values."""

NewTables: TypeAlias = Table | Mapping[str, Table]
"""The subjects to predict for: one table, or a dict from a marker's or event's name to its table."""

SubjectId: TypeAlias = Hashable
"""A value of the id column: a number or text."""

BySubject: TypeAlias = str | Mapping[Any, object] | pd.Series
"""One value for each subject: a column's name, a dict by id, or a Series whose index is named as the id column."""

Landmark: TypeAlias = Number | BySubject
"""The time up to which a history is known: one for everybody, or one for each subject."""

ByPart: TypeAlias = pd.DataFrame | dict[str, pd.Series]
"""A column for each marker or event; a dict of Series where their tables have different indexes."""

MaybeNone: TypeAlias = Any
"""None in a result, for a model that lacks the thing asked for. A type checker demands no test for it."""


# Parameters. A Mapping's key is Any, as a checker would otherwise refuse a dict that uses only one form of key.

ParameterKey: TypeAlias = tuple[str, str] | str
"""A (submodel, term), or a term alone. `JointResults` explains the keys."""

ParameterKeys: TypeAlias = ParameterKey | Iterable[Sequence[str]]
"""One key, or a list or index of keys. Both forms of key are sequences of text."""

ParameterValues: TypeAlias = Mapping[Any, Number] | pd.Series
"""A dict or Series from a `ParameterKey` to a number."""

Hypothesis: TypeAlias = ParameterKey | ParameterValues | Sequence[Collection[object] | Number] | SupportsArray
"""What a Wald test restricts: a key or whole term, weights by key, a list of these, or a matrix of contrasts."""

Contrasts: TypeAlias = Hypothesis | Mapping[Any, Hypothesis]
"""Weights by key, or a list or dict of such contrasts. With `Changes`, the name of a marker or event."""

Changes: TypeAlias = Mapping[str, Number | str | Sequence[object] | SupportsArray]
"""By variable: a rise, "sd", "doubling", or the values to compare with the reference first."""

Covariates: TypeAlias = Mapping[str, object] | pd.Series
"""One value for each of some covariates."""

Holding: TypeAlias = Literal["markers", "random effects"]
"""What stays the same in a hazard when a covariate of a linked marker changes."""


# The options of a model

Family: TypeAlias = Literal["gaussian", "binomial", "poisson", "negbinomial", "gamma", "beta", "ordinal"]
"""The distribution of a marker, given its random effects."""

Baseline: TypeAlias = Literal["spline", "penalised", "penalized", "constant", "weibull", "gompertz"]
"""The form of a baseline hazard."""

Timescale: TypeAlias = Literal["calendar", "gap"]
"""Whether an event's clock is the model's, or restarts at each event."""

Transition: TypeAlias = tuple[str, str] | list[str]
"""The names of the two states that an event leads from and to."""

ResidualStructure: TypeAlias = Literal["full", "diagonal"]
"""Whether the errors of markers at one visit correlate."""

RandomStructure: TypeAlias = Literal["full", "blocks"]
"""Whether the random effects of different markers correlate."""

Association: TypeAlias = Literal["deviation", "mean"]
"""Whether a hazard depends on a marker's deviation from its mean, or on the whole fitted marker."""

MissingRule: TypeAlias = Literal["drop", "raise"]
"""What happens to a row with a missing covariate."""


class ModelKeywords(TypedDict, total=False):
    """The keywords that `Simulated.model` passes on to `JointModel`."""

    data: Table | None
    event_data: Table | None
    time: str
    id: str | None
    cov_resid: ResidualStructure
    cov_re: RandomStructure
    association: Association | None
    origin: Number
    weights: BySubject | None
    missing: MissingRule


# The options of a fit

Likelihood: TypeAlias = Literal["gva", "exact"]
"""What a fit maximises: the Gaussian variational lower bound, or the likelihood itself."""

LikelihoodOption: TypeAlias = Literal["auto", Likelihood]
"""A `Likelihood`, or "auto" for the bound where it is sound."""

Solver: TypeAlias = Literal["auto", "profiled", "psqn"]
"""The optimiser."""

HessianMethod: TypeAlias = Literal["auto", "analytic", "richardson"]
"""How the observed information is computed."""

CovarianceType: TypeAlias = Literal["nonrobust", "robust", "cluster"]
"""The kind of standard errors: from the model, or a sandwich by subject or by cluster."""

ProgressOption: TypeAlias = bool | Literal["auto"]
"""Whether to show a progress bar."""

DaskClient: TypeAlias = Client
"""A `dask.distributed.Client`."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file."""

FormulaFunctions: TypeAlias = Mapping[str, Callable[..., object]]
"""The user's functions that a saved fit's formulas call, by name."""


# Results and plots

IntervalMethod: TypeAlias = Literal["wald", "profile"]
"""How a confidence interval is found."""

EventKind: TypeAlias = Literal["risk", "survival", "rmst"]
"""Each event's risk, survival, or the restricted mean survival time."""

StandardisedKind: TypeAlias = Literal[EventKind, "marker"]
"""What is averaged over a cohort."""

Levels: TypeAlias = str | Numbers | Sequence[str | Number]
"""The values to which a covariate is set, the reference first."""

FittedKind: TypeAlias = Literal["conditional", "marginal"]
"""Whether a fitted mean is at the subject's random effects, or averaged over the population."""

ResidualKind: TypeAlias = Literal[
    FittedKind, "standardised", "standardized", "martingale", "cox-snell", "cox_snell", "coxsnell"
]
"""The kind of residual, in each of its spellings."""

ResidualPlotKind: TypeAlias = Literal[ResidualKind, "qq", "q-q"]
"""A `ResidualKind`, or a normal quantile plot."""

PredictionLevel: TypeAlias = Literal["subject", "population"]
"""Whether a marker's curve is the subject's, or the mean of all subjects with the same covariates."""

MarkerKind: TypeAlias = Literal["mean", "slope", "area"]
"""What is predicted of a marker: its mean, or the slope or area of its curve."""

RiskInterval: TypeAlias = Literal["confidence", "subject"]
"""Whether limits are for the mean risk of all who have a history, or for the subject's own risk."""

IndexReference: TypeAlias = Literal["sample", "zero"]
"""Whether a hazard's linear predictor is centred in the fitted sample, or not centred."""

Band: TypeAlias = Literal["confidence", "subjects"]
"""Whether a band shows the uncertainty of a mean curve, or the spread of the subjects' curves."""

Names: TypeAlias = str | Sequence[str]
"""The name of a marker, event or state, or a list of names."""

LabelsByName: TypeAlias = Mapping[Any, str]
"""Texts for a figure, by the name of a variable or a submodel, or by a `ParameterKey`."""

PanelAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray
"""Where to draw: one matplotlib `Axes` for each panel, or one empty subplot to be divided among the panels."""


# Simulation

Coefficients: TypeAlias = Mapping[Any, object] | pd.Series
"""Every coefficient of a model, by (submodel, term) or in a dict for each submodel. A spline's may be one list."""

Schedule: TypeAlias = Numbers | Table | str
"""When subjects are seen: a list of times, a rate, a table of ids and times, or the name of a recurrent event."""

Visits: TypeAlias = Schedule | Mapping[str, Schedule]
"""One `Schedule` for all the markers, or a dict of them by marker."""

FollowUpTime: TypeAlias = Number | str | Callable[[np.random.Generator, int], Numbers]
"""When follow-up starts or ends: a number, a column's name, or a function of (rng, n) that draws n times."""

Trials: TypeAlias = Number | str | Mapping[str, object]
"""The number of binomial trials: a whole number, a column's name, or a dict of these by marker."""
