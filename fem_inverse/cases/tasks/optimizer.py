"""The keys that the tasks "identify" and "minimize" share: the unknown, and how to find it."""

from typing import Any, Literal

from pydantic import Field

from fem_inverse.cases.schema import (
    Bound,
    ByName,
    Natural,
    Options,
    ParameterValue,
    Positive,
    Table,
    about,
)
from fem_inverse.optimize.methods import METHODS

Method: Any = Literal[(*METHODS,)]


class Unknown(Table):
    """The unknown."""

    initial: ByName[ParameterValue] = Field(
        description="A formula, a list for a few numbers, or a table of those by name"
    )
    lower: ByName[Bound | None] = about("A bound, in the same form")
    upper: ByName[Bound | None] = about("Likewise")
    transform: ByName[Literal["log", "none"] | None] = about(
        "Optimise the logarithm? Values and bounds stay the parameter's own. Also by name"
    )

    def keywords(self) -> dict[str, Any]:
        """For the library call."""
        keywords = self.given("initial", "lower", "upper")
        if isinstance(self.transform, dict):
            keywords["transform"] = {k: v for k, v in self.transform.items() if v != "none"} or None
        elif self.transform == "log":
            keywords["transform"] = self.transform
        return keywords


class Optimizer(Table):
    """The optimiser and the linear solver."""

    method: Method | None = about("By default the first")
    hessian: Literal["auto", "gauss-newton", "full"] | None = about("By default the first")
    tolerance: Positive | None = about("The fraction of its minimum that J may exceed it by; 1e-10")
    max_iterations: Natural | None = about("Reaching it gives exit status 3")
    options: Options | None = about("Further keywords of the method")
    linear: Literal["auto", "direct", "iterative"] | None = about(
        "The PDE's solver; auto goes by size"
    )
    petsc: Options | None = about("PETSc options for it, as in { ksp_rtol = 1e-12 }")

    @classmethod
    def words(cls) -> list[str]:
        """The keys that are keywords of the library call."""
        return [key for key in cls.annotations() if key not in ("linear", "petsc")]

    def configure(self, model: Any) -> None:
        """Give a model the linear solver, if the table chooses one. Its other settings stay."""
        if self.linear is not None or self.petsc is not None:
            options = model.petsc_options | (self.petsc or {})
            model.configure(solver=self.linear or model.solver, petsc_options=options)
