"""Unknown loads on a floating body, which need to balance at the start and the end alone."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from petsc4py import PETSc

from fem_inverse.doubts import doubt
from fem_inverse.linalg.nullspace import CHECKING, UnbalancedLoad
from fem_inverse.pde.model import Model


class FloatingLoads:
    """Those of the models whose load depends on the parameter. All calls are collective."""

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = [
            model
            for model in models
            if model.nullspace
            and (model.dirichlet_values or not model.operators.forms.load_is_known)
        ]

    @contextmanager
    def free(self, start: PETSc.Vec) -> Iterator[None]:
        """The block in which an optimiser may try any load, after a start that balances."""
        for model in self._models:
            model.at(start)
        token = CHECKING.set(not self._models)
        try:
            yield
        finally:
            CHECKING.reset(token)

    def judge(self, parameter: PETSc.Vec) -> None:
        try:
            for model in self._models:
                model.at(parameter)
        except UnbalancedLoad:
            doubt(
                self._models[0].comm,
                "The loads that were found do not balance on the floating body, and their rest is "
                "spread evenly over it. Write them so that they add up to zero, or demand that by "
                "a constraint or as a reading.",
            )
