"""A parameter that is a linear map of a few numbers, and the model of those numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.fem.blocks import block
from fem_inverse.fem.layout import Blocks
from fem_inverse.pde.model import Model
from fem_inverse.petsc.algebra import dense_matrix, product


@dataclass(frozen=True, eq=False)
class Modes:
    """The map from numbers q to the parameter ``origin + directions (q - nominal)``."""

    origin: PETSc.Vec
    directions: PETSc.Mat
    nominal: Array

    @property
    def columns(self) -> Array:
        return self.directions.getDenseArray(readonly=True)

    def parameter(self, numbers: Array) -> PETSc.Vec:
        m = self.origin.copy()
        m.array[:] += self.columns @ (numbers - self.nominal)
        return m

    def combined(self, mixture: Array) -> "Modes":
        """The modes of the numbers z with q = nominal + mixture z."""
        directions = dense_matrix(self.columns @ mixture, self.origin.comm)
        return Modes(self.origin, directions, np.zeros(mixture.shape[1]))

    def models(self, models: Sequence[Model]) -> list[Model]:
        return [*map(self.model, models)]

    def model(self, model: Model) -> Model:
        """The same PDE with the modes' numbers as its parameter. It derives no form of its own."""
        inner = model.parameters
        numbers = Blocks(
            "parameter", [block("q", len(self.nominal), model.mesh, scalar=False)], named=False
        )
        directions = dense_matrix(self.columns, model.comm, numbers.sizes)
        numbers.functions = inner.functions
        numbers.origin = inner.embedded(self.parameter(np.zeros_like(self.nominal)))
        numbers.embedding = product(inner.embedding, directions) if inner.embedding else directions
        return model.with_parameters(numbers)
