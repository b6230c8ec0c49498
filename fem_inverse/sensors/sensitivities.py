"""How the measured value at each candidate changes with each parameter."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError
from fem_inverse.parallel import collective_errors, concatenate, shared_comm
from fem_inverse.petsc.algebra import dense_matrix
from fem_inverse.sensors.candidates import Candidates
from fem_inverse.sensors.matrices import (
    as_numbers,
    as_points,
    as_rows,
    parameter_names,
    read_columns,
    require_finite,
)

if TYPE_CHECKING:  # a bare matrix needs no DOLFINx
    from dolfinx.fem import Function

    from fem_inverse.fem.expressions import FieldLike
    from fem_inverse.identification.result import Identification
    from fem_inverse.mesh.domain import Domain
    from fem_inverse.pde.model import Model
    from fem_inverse.sensors.layout import Layout
    from fem_inverse.sensors.response import Response

type Places = str | Sequence[str] | Callable[[Array], ArrayLike] | ArrayLike
"""Names of regions or boundaries, a condition on the coordinates, or points."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Sensitivities(Candidates):
    """Candidates with the model that they come from, if there is one. `sensitivities` makes them.

    All methods are collective, and give the same on every rank.

    Attributes
    ----------
    model : Model or None
    parameter : ndarray, shape (n,), or None
        The nominal numbers. They are zero for modes.
    state : Function or None
        The model's solution there.
    component : int or None
        The measured entry of the flattened state, if that has several.
    """

    model: Model | None = None
    parameter: Array | None = None
    state: Function | None = None
    component: int | None = None
    _response: Response | None = None

    def of(self, layout: Layout) -> Array:
        """The sensitivities at a layout, shape (k, n). With a model, anywhere in its mesh."""
        if self._response is not None and layout.points is not None:
            return self._response.sensitivities_at(layout.points)
        return self.take(self._indices(layout))

    def nearest(self, points: ArrayLike) -> Indices:
        """The index of the candidate nearest to each point; of equally near ones, the lowest."""
        if self.points is None:
            raise InputError("These candidates have no coordinates. Give the layout by its rows.")
        wanted = as_points(points, self.points.shape[1])
        best = np.full((len(wanted), wanted.shape[1] + 2), np.inf)  # distance, place, index
        for i, point in enumerate(wanted if len(self.points) else []):
            distances = ((self.points - point) ** 2).sum(axis=1)
            ties = np.flatnonzero(distances == distances.min())
            row = ties[np.lexsort(self.points[ties].T[::-1])[0]]
            best[i] = distances[row], *self.points[row], self.first + row
        offers = concatenate(self.comm, [best]).transpose(1, 0, 2).tolist()
        return np.array([min(offer)[-1] for offer in offers], dtype=np.int64)

    def predict(self, layout: Layout, parameter: ArrayLike | None = None) -> Array:
        """The model's values at a layout, for the nominal or other numbers. One full solve.

        A bare matrix S stands for the linear model S q, whose nominal numbers are zero.
        """
        numbers = None if parameter is None else self._numbers(parameter, "parameter")
        if self._response is None:
            return self.of(layout) @ (np.zeros(len(self.names)) if numbers is None else numbers)
        return self._response.values_at(self._places(layout), numbers)

    def mean_products(self, region: Places | None = None) -> Array:
        """The mean of s s^T over a region, shape (n, n), which weighs the variance of prediction.

        `region` is a name, several names or an array of points. By default it is the whole mesh,
        or the candidates themselves if these are a list of points or the rows of a bare matrix.
        """
        if region is None and self.neighbours is None:
            return self.comm.allreduce(self.rows.T @ self.rows) / self.matrix.size[0]
        if self._response is None:
            raise InputError("A bare matrix has no regions. Leave out region, to use all its rows.")
        return self._response.mean_products(region)

    def identify(
        self,
        layout: Layout,
        values: ArrayLike,
        *,
        prior: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        **options: Any,
    ) -> Identification:
        """The n numbers from measurements at a layout, whose weights are their inverse variances.

        Parameters
        ----------
        values : array_like, shape (k,)
        prior : array_like, shape (n, n) or (n,), optional
            A positive definite precision about the nominal numbers, or its diagonal.
        initial : array_like, shape (n,), optional
            The nominal numbers by default.
        options
            Further keywords of `fem_inverse.identify`.
        """
        if self._response is None:
            raise InputError("A bare matrix has no model to fit. Use the linearised estimate.")
        from fem_inverse.sensors.fitting import fit

        start = None if initial is None else self._numbers(initial, "initial")
        points = self._places(layout)
        return fit(self._response, points, layout.weights, values, prior, start, options)

    def __repr__(self) -> str:
        return "<Sensitivities: {} candidates, {} parameters>".format(*self.matrix.size)

    def _numbers(self, given: ArrayLike, what: str) -> Array:
        return as_numbers(given, len(self.names), what)

    def _places(self, layout: Layout) -> Array:
        if layout.points is not None:
            return layout.points
        return self.take(self._indices(layout), self.points)

    def _indices(self, layout: Layout) -> Indices:
        if layout.rows is None:
            assert layout.points is not None
            return self._candidates_at(layout.points)
        count = self.matrix.size[0]
        if len(wrong := layout.rows[(layout.rows < 0) | (layout.rows >= count)]):
            raise InputError(f"The layout has row {wrong[0]}, but the rows are 0 to {count - 1}.")
        return layout.rows

    def _candidates_at(self, points: Array) -> Indices:
        rows = self.nearest(points)
        found = self.take(rows, self.points)
        wanted = np.reshape(points, found.shape)
        if (off := np.abs(found - wanted).max(axis=1) > 1e-6 * np.abs(found).max(initial=0)).any():
            raise InputError(
                f"The point {wanted[off][0].tolist()} is no candidate, and there is no model to "
                f"evaluate there. The nearest candidate is {found[off][0].tolist()}."
            )
        return rows


def sensitivities(
    model: Model,
    parameter: FieldLike,
    *,
    modes: Sequence[FieldLike] | None = None,
    candidates: Places | None = None,
    component: int | str | None = None,
    times: float | None = None,
    names: Sequence[str] | None = None,
    domain: Domain | None = None,
) -> Sensitivities:
    """Differentiate a model's state at the candidates, by one block solve. Collective.

    Parameters
    ----------
    model, parameter
        Any model, and its nominal parameter in a form that `Model.vector` takes.
    modes : sequence, optional
        Changes of the parameter, in the same forms. Their coefficients are then the unknowns.
        Without modes the unknowns are the model's numbers, or up to 1000 nodal values of its field.
        For named parameters a mode is a mapping, in which those that stay may be left out.
    candidates : optional
        All nodes by default. Else those of a named region or boundary, or of several; those where
        a formula such as "x <= 1.75" or a callable of points with shape (3, k) is true; or any
        points in the mesh, as an array of shape (k, dim).
    component : int, "x", "y" or "z"
        What a sensor measures of a vector or mixed state. Of named fields, as in "p" or "u.x".
    times : float
        For a model in time, when each sensor is read. By default at the end.
    names : sequence of str, optional
        Of the unknowns.
    domain : Domain, optional
        Where names of regions are looked up. By default, the last one made of the model's mesh.
    """
    from fem_inverse.sensors.response import Response

    response = Response(model, parameter, modes, component, names, domain, times)
    return Sensitivities(
        **response.candidates(candidates),
        model=model,
        parameter=response.modes.nominal,
        state=response.field.field(model.states.part(response.point.state, response.field)),
        component=None if response.field.space.value_size == 1 else response.component,
        _response=response,
    )


def as_sensitivities(source: Any, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Sensitivities:
    """Sensitivities from an array or data frame that every rank holds, or a dense PETSc matrix."""
    if isinstance(source, Sensitivities):
        return source
    if isinstance(source, PETSc.Mat):
        return _from_petsc(source)
    with collective_errors(comm):
        rows = as_rows(source)
        labelled = isinstance(source, pd.DataFrame) and source.columns.inferred_type != "integer"
        names = parameter_names(list(map(str, source.columns)) if labelled else None, rows.shape[1])
        require_finite(rows, names)
    if len(shapes := set(shared_comm(comm).allgather(rows.shape))) > 1:
        raise InputError(f"Every rank must pass the whole matrix, but their shapes are {shapes}.")
    return Sensitivities.from_rows(rows, comm, names=names)


def read_sensitivities(
    path: str | os.PathLike[str], *, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Sensitivities:
    """Read a table with one row a candidate and one column a parameter. Collective.

    The header, if there is one, names the parameters. No column is a coordinate.
    """
    rows, names = read_columns(path, comm)
    return Sensitivities.from_rows(rows, comm, names=names)


def read_matrix(path: str | os.PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> Array:
    """The finite numbers of a text table with or without a header, on every rank. Collective."""
    return read_columns(path, comm)[0]


def _from_petsc(matrix: PETSc.Mat) -> Sensitivities:
    if "dense" not in matrix.getType() or 0 in matrix.size:
        raise InputError(
            f"A PETSc matrix of sensitivities must be dense and not empty, but this one is "
            f"{matrix.getType()} of size {matrix.size}. Use its method convert('dense')."
        )
    comm, rows = shared_comm(matrix.comm.tompi4py()), matrix.getDenseArray(readonly=True)
    names = parameter_names(None, matrix.size[1])
    with collective_errors(comm):
        require_finite(rows, names, matrix.getOwnershipRange()[0])
    volumes = np.full(len(rows), 1 / matrix.size[0])
    return Sensitivities(matrix=dense_matrix(rows, comm), names=names, volumes=volumes)
