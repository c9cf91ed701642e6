"""The options of a fit, checked."""

from dataclasses import dataclass

from ..errors import FormulaError, require_choice, require_count, require_number


@dataclass(frozen=True)
class FitSettings:
    """The options of `JointModel.fit` that govern the maximisation."""

    likelihood: str = "auto"  # or "gva" or "exact", as it was asked for
    hessian: str | None = "auto"  # or "richardson"; None for no standard errors
    tolerance: float = 1e-6  # the user's tol: the predicted gain below which a fit has converged
    max_steps: int = 1000  # the user's max_iter
    solver: str = "profiled"  # or "psqn"

    @classmethod
    def from_options(
        cls, likelihood: str, solver: str, hessian: str | None, tol: float, max_iter: int
    ) -> "FitSettings":
        """Checks the user's options, and resolves those that stand for another."""
        require_choice("likelihood", likelihood, ["auto", "gva", "exact"])
        require_choice("solver", solver, ["auto", "profiled", "psqn"])
        require_choice("hessian", hessian, ["auto", "analytic", "richardson", None])
        require_number("tol", tol, above=0)
        require_count("max_iter", max_iter, 0)

        if hessian == "analytic":
            if likelihood == "exact":
                raise FormulaError("The exact likelihood has no analytic Hessian. Use hessian='auto' or 'richardson'.")
            hessian = "auto"  # which is the analytic one, with a correction if the fit leaves the bound
        if solver == "auto":
            solver = "profiled"
        return cls(likelihood=likelihood, hessian=hessian, tolerance=tol, max_steps=max_iter, solver=solver)
