"""A whole fit: climb, refine the quadratures, climb on, and check the maximum with the Hessian."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..design.nodes import MAX_LEVEL
from ..errors import DataError, FormulaError, require_choice, require_count, require_number
from ..optim.quasi_newton import Curvature
from .accuracy import ROUGH, Accuracy, approach
from .checkpoint import Checkpoint
from .climber import Climber
from .constraints import Constraints
from .diagnosis import parameters_along
from .looseness import Looseness, judge_bound
from .modes import rival_maxima
from .objective import Objective
from .rules import Choice
from .smoothing import choose_smoothing, degrees_removed, first_smoothing

_MAX_CHECKS = 6
_FEW_STEPS = 10  # whoever allows no more wants no search for other maxima
_FLAT = 1e-5  # information below which a standardised parameter is not determined
_STILL_MOVING = 1e-3  # a Newton step, in standardised units, that convergence should have removed


@dataclass(frozen=True)
class Settings:
    exact: bool = False
    hessian: str | None = "analytic"
    tolerance: float = 1e-6
    max_steps: int = 1000
    solver: str = "profiled"

    @classmethod
    def from_options(
        cls, likelihood: str, solver: str, hessian: str | None, tol: float, max_iter: int, has_densities: bool
    ) -> "Settings":
        require_choice("likelihood", likelihood, ["gva", "exact"])
        require_choice("solver", solver, ["auto", "profiled", "psqn"])
        require_choice("hessian", hessian, ["auto", "analytic", "richardson", None])
        require_number("tol", tol, above=0)
        require_count("max_iter", max_iter, 0)
        exact = likelihood == "exact"
        if exact and hessian == "analytic":
            raise FormulaError("The exact likelihood has no analytic Hessian. Use hessian='auto' or 'richardson'.")
        if has_densities and hessian == "analytic":
            raise FormulaError(
                "There is no analytic Hessian with other families, detection limits or interval censoring. "
                "Use hessian='auto' or 'richardson'."
            )
        if hessian == "auto":
            hessian = "central" if has_densities else "corrected" if exact else "analytic"
        return cls(exact, hessian, tol, max_iter, "profiled" if solver == "auto" else solver)


@dataclass(frozen=True)
class Maximum:
    theta: np.ndarray
    value: float  # the log-likelihood or bound, less any penalty
    covariance: np.ndarray | None  # of theta
    problem: str | None  # why this may not be a maximum
    n_steps: int
    gain: float
    level: int
    accuracy: Accuracy
    has_integral: bool  # without random effects in a hazard, the bound is the likelihood
    smoothing: np.ndarray  # each penalty's weight
    penalty: float
    degrees_removed: tuple[float, ...]  # by each penalty
    rival_gap: float | None  # by how much another maximum is lower, if one was found
    looseness: Looseness | None  # of a bound with densities


def _corrected_hessian(climber: Climber) -> np.ndarray:
    """The bound's, and differences for what the exact likelihood adds. That is little, so a coarse rule will do."""
    objective, theta, root = climber.objective, climber.theta, climber.location.root

    def addition(theta: np.ndarray, root: np.ndarray) -> np.ndarray:
        bound = objective.sums(theta, root, main=Choice(), entry=None)
        objective.keep_sites()
        return (objective.sums(theta, root, main=objective.main_rule.coarse, entry=None) - bound)[1:]

    hessian = climber.chart.hessian(
        climber.gradient - addition(theta, root), objective.hessian(theta, root, accurate=True)
    )
    return hessian + climber.differenced_hessian(hessian, 1, addition)


def _final_hessian(climber: Climber, settings: Settings) -> np.ndarray:
    climber.recentre()
    if settings.hessian == "corrected" and not climber.objective.main_rule.is_bound:
        return _corrected_hessian(climber)
    hessian = climber.analytic_hessian(accurate=settings.hessian in ("analytic", "corrected"))
    if settings.hessian in ("richardson", "central"):
        order = 4 if settings.hessian == "richardson" else 2
        return climber.differenced_hessian(hessian, order)
    return hessian


def leave_saddle(climber: Climber, curvature: Curvature) -> bool:
    """A zero variance is always stationary, even where a positive one is better."""
    if not len(curvature.values) or curvature.values[0] > -_FLAT:
        return False
    direction = curvature.vectors[:, 0]
    lengths = (sign * length for length in (0.3, 0.05, 0.01, 0.001) for sign in (1, -1))
    return any(climber.try_move(length * direction, 1e-7 + climber.noise) for length in lengths)


def _polish(climber: Climber) -> np.ndarray | None:
    """Takes a last Newton step. Returns its direction if the next would be as long: the maximum is at infinity."""
    assert climber.inverse is not None
    step = climber.inverse @ climber.point.gradient
    climber.try_move(step, -climber.noise)
    following = np.linalg.norm(climber.inverse @ climber.point.gradient)
    return step if following > max(_STILL_MOVING, 0.2 * np.linalg.norm(step)) else None


def settle(climber: Climber, settings: Settings) -> tuple[Curvature, str | None]:
    """Climbs until the Hessian confirms a maximum. Returns its curvature, and what is wrong if anything is."""
    layout = climber.objective.layout
    if not np.isfinite(climber.value):
        return Curvature(
            np.full(climber.chart.size, np.nan), np.eye(climber.chart.size)
        ), "the likelihood is not finite"
    for attempt in range(_MAX_CHECKS):
        reached = climber.climb(settings.tolerance / 10)
        hessian = _final_hessian(climber, settings)
        curvature = climber.use_hessian(hessian)
        if not np.isfinite(hessian).all():
            return Curvature(np.full(len(hessian), np.nan), curvature.vectors), "the Hessian is not finite"
        if attempt + 1 == _MAX_CHECKS or climber.n_steps >= settings.max_steps or (attempt and not reached):
            break
        if climber.gain < settings.tolerance and not leave_saddle(climber, curvature):
            break

    def names(directions: np.ndarray) -> str:
        return parameters_along(layout, climber.chart.jacobian() @ directions.reshape(len(hessian), -1))

    assert climber.inverse is not None
    if not climber.gain < settings.tolerance:
        cause = (
            f"it reached max_iter={settings.max_steps}"
            if climber.n_steps >= settings.max_steps
            else "it got no further"
        )
        moving = names(climber.inverse @ climber.point.gradient)
        return curvature, f"{cause} with about {climber.gain:.2g} still to gain, while moving {moving}"
    if (runaway := _polish(climber)) is not None:
        return curvature, f"the maximum lies at infinity in {names(runaway)}, as for a level without events"
    if (flat := curvature.values < _FLAT).any():
        return curvature, f"the data do not determine {names(curvature.vectors[:, flat])}"
    return curvature, None


def _reach(climber: Climber, accuracy: Accuracy, settings: Settings) -> tuple[Curvature, str | None]:
    choose_smoothing(climber, ROUGH)
    approach(climber, accuracy, settings.exact)
    choose_smoothing(climber, ROUGH)
    return settle(climber, settings)


def _reach_highest(
    climber: Climber, accuracy: Accuracy, settings: Settings
) -> tuple[Curvature, str | None, float | None]:
    """The last result is the value at the next highest maximum, if one is found."""
    curvature, problem = _reach(climber, accuracy, settings)
    rivals = rival_maxima(climber, curvature) if problem is None and settings.max_steps > _FEW_STEPS else []
    value, theta = climber.value, climber.theta
    if not rivals or rivals[0][0] <= value + climber.noise:
        return curvature, problem, rivals[0][0] if rivals else None
    climber.restart(rivals[0][1])
    curvature, problem = _reach(climber, accuracy, settings)
    if climber.value > value + climber.noise:
        return curvature, problem, value
    climber.restart(theta)  # the rival was higher only by the error of quadratures chosen elsewhere
    return *_reach(climber, accuracy, settings), None


@contextmanager
def _kept_in(checkpoint: Checkpoint | None, climber: Climber) -> Iterator[None]:
    """Writes the checkpoint as the climb goes on, and when it ends for whatever reason."""
    if checkpoint is None:
        yield
        return
    report = climber.on_step

    def on_step(value: float, gain: float) -> None:
        checkpoint.write(climber.latest_theta(), climber.objective.level)
        report(value, gain)

    climber.on_step = on_step
    checkpoint.write(climber.theta, climber.objective.level)
    try:
        yield
    finally:
        checkpoint.write(climber.latest_theta(), climber.objective.level, now=True)


def _solver(name: str) -> type[Climber]:
    if name != "psqn":
        return Climber
    from .psqn_climber import PsqnClimber  # few fits need its kernels

    return PsqnClimber


def maximise(
    objective: Objective,
    constraints: Constraints,
    start: np.ndarray,
    settings: Settings,
    on_step: Callable[[float, float], None],
    checkpoint: Checkpoint | None = None,
) -> Maximum:
    objective.level = 0 if checkpoint is None else int(np.clip(checkpoint.level - 1, 0, MAX_LEVEL - 1))
    objective.smoothing = first_smoothing(objective)
    climber = _solver(settings.solver)(objective, constraints, start, settings.max_steps, on_step)
    accuracy = Accuracy(entry=objective.entry_rule)
    climber.quadrature_noise = accuracy.noise
    if not np.isfinite(climber.value):
        raise DataError(
            "The likelihood is zero or undefined at the starting values. Check start=, fixed= and any offset."
        )
    with _kept_in(checkpoint, climber):
        curvature, problem, rival_value = _reach_highest(climber, accuracy, settings)
    jacobian, unit = climber.chart.jacobian(), objective.weight_unit
    covariance = jacobian @ curvature.inverse() @ jacobian.T
    is_judged = problem is None and objective.n_axes and not (settings.exact or objective.has_analytic_hessian)
    return Maximum(
        theta=climber.theta,
        value=climber.value * unit,
        covariance=None if settings.hessian is None else covariance / unit,
        problem=problem,
        n_steps=climber.n_steps,
        gain=climber.gain,
        level=objective.level,
        accuracy=accuracy,
        has_integral=objective.n_axes > 0,
        smoothing=objective.smoothing,
        penalty=0.5 * unit * float(np.sum((objective.penalty_root @ climber.theta) ** 2)),
        degrees_removed=degrees_removed(objective, covariance),
        rival_gap=None if rival_value is None else (climber.value - rival_value) * unit,
        looseness=judge_bound(climber, covariance) if is_judged else None,
    )
