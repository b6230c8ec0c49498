"""How the measured value at each candidate changes with each parameter."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fem_inverse.arrays import Array, Indices, as_xyz
from fem_inverse.errors import InputError, either, require_choice
from fem_inverse.io.formulas import Formula
from fem_inverse.parallel import (
    collective_errors,
    concatenate,
    global_any,
    local_slice,
    shared_comm,
)
from fem_inverse.petsc.algebra import dense_matrix
from fem_inverse.sensors.candidates import Candidates, as_matrix
from fem_inverse.sensors.choices import AXES, Choice
from fem_inverse.sensors.layout import Layout
from fem_inverse.sensors.matrices import (
    as_numbers,
    as_points,
    as_rows,
    as_values,
    parameter_names,
    read_columns,
    require_finite,
)
from fem_inverse.sensors.readings import flat

if TYPE_CHECKING:  # a bare matrix needs no DOLFINx
    from dolfinx.fem import Function

    from fem_inverse.fem.expressions import FieldLike
    from fem_inverse.identification.result import Identification
    from fem_inverse.mesh.domain import Domain
    from fem_inverse.pde.model import Model
    from fem_inverse.sensors.fields import FieldAim
    from fem_inverse.sensors.response import Response
    from fem_inverse.sensors.sites import Sites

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
        The measured entry of the flattened state, if that has several and one is measured.
    """

    model: Model | None = None
    parameter: Array | None = None
    state: Function | None = None
    component: int | None = None
    _response: Response | None = None
    _choice: Choice = field(default_factory=lambda: Choice(0))
    _readings: Array | None = None  # this rank's rows, if `rows` are only a stand-in for them
    _aim: FieldAim | None = None

    def of(self, layout: Layout) -> Array:
        """The sensitivities at a layout, shape (k, n). With a model, anywhere in its mesh.

        For sensors with several readings the shape is (k, readings, n). Those are ordered by load
        case, then by time, then by component.
        """
        if self._response is None:
            return self.take(self._indices(layout), self._readings)
        return self._choice.chosen(self._response.sensitivities_at(self._places(layout)), layout)

    def prices_of(self, layout: Layout) -> Array | None:
        """Those of the nearest candidates, if they have any."""
        if self.prices is None:
            return None
        placed = layout.rows is None and layout.points is not None
        return self.take(
            self.nearest(self._places(layout)) if placed else self._indices(layout), self.prices
        )

    def priced(self, prices: Any) -> Sensitivities:
        """With a price for each candidate: from a list, or a formula or callable of its place."""
        if isinstance(prices, str) or callable(prices):
            if self.points is None:
                raise InputError("These candidates have no places. Give prices as a list.")
            with collective_errors(self.comm):
                x = self.points.T
                own = Formula(prices)(x) if isinstance(prices, str) else prices(as_xyz(x.T))
                own = as_numbers(own, len(self.points), "prices")
        elif self.neighbours is not None:
            raise InputError(
                "The nodes of a mesh have no order. Give prices as a formula in x, y, z."
            )
        else:
            own = as_numbers(prices, self.shape[0], "prices")[self.first :][: len(self.volumes)]
        if global_any(self.comm, own <= 0):
            raise InputError(
                "prices must be positive. A sensor that costs nothing is an existing one."
            )
        return replace(self, prices=own)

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
        values = self._response.values_at(self._places(layout), numbers)
        return self._choice.chosen(values[..., None], layout)[..., 0]

    def mean_products(self, region: Places | None = None) -> Array:
        """The mean of s s^T over a region, shape (n, n), which weighs the variance of prediction.

        `region` is a name, several names or an array of points. By default it is the whole mesh,
        or the candidates themselves if these are a list of points or the rows of a bare matrix.
        """
        if region is None and self.neighbours is None:
            rows, count = flat(self.rows), self.of(Layout(rows=[0])).size / len(self.names)
            return self.comm.allreduce(rows.T @ rows) / (count * self.shape[0])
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
        values : array_like, shape (k,) or (k, readings)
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
        readings = self._spread(layout, as_values(values, self.of(layout), "values"))
        return fit(self._response, *readings, prior, start, options)

    def _spread(self, layout: Layout, values: Array | None = None) -> tuple[Array, Array, Array]:
        """The places of a layout, and the value and the weight of each reading there."""
        assert self._response is not None
        values = np.zeros(self.of(layout).shape[:-1]) if values is None else values
        return self._places(layout), *self._choice.scattered(values, layout, self._response.shape)

    def __repr__(self) -> str:
        return "<Sensitivities: {} candidates, {} parameters>".format(*self.shape)

    def _numbers(self, given: ArrayLike, what: str) -> Array:
        return as_numbers(given, len(self.names), what)

    def _places(self, layout: Layout) -> Array:
        if self._choice.places is not None:
            self._choice.require_rows(layout)
            self._indices(layout)  # refuses numbers that do not exist
            return self._choice.places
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
    model: Model | Sequence[Model],
    parameter: FieldLike,
    *,
    modes: Sequence[FieldLike] | None = None,
    candidates: Places | None = None,
    components: int | str | Sequence[int | str] | None = None,
    times: ArrayLike | None = None,
    among: str | None = None,
    names: Sequence[str] | None = None,
    domain: Domain | None = None,
    component: int | str | Sequence[int | str] | None = None,
) -> Sensitivities:
    """Differentiate a model's state at the candidates, by one block solve. Collective.

    Parameters
    ----------
    model, parameter
        Any model, and its nominal parameter in a form that `Model.vector` takes. Of a list of
        load cases or frequencies, a sensor reads each.
    modes : sequence, optional
        Changes of the parameter, in the same forms. Their coefficients are then the unknowns.
        Without modes the unknowns are the model's numbers, or up to 1000 nodal values of its field.
        For named parameters a mode is a mapping, in which those that stay may be left out.
    candidates : optional
        All nodes by default. Else those of a named region or boundary, or of several; those where
        a formula such as "x <= 1.75" or a callable of points with shape (3, k) is true; or any
        points in the mesh, as an array of shape (k, dim).
    components : int, "x", "y" or "z"; or a list of those, or "all"
        What a sensor measures of a vector or mixed state. Of named fields, as in "p" or "u.x".
        "all" is the whole of the first field. `component` is another name for this keyword.
    times : array_like
        For a model in time, when each sensor is read. By default at the end.
    among : "places", "cases" or "times"
        What is to be chosen; by default the first. For the others, a sensor stands at each of the
        `candidates`, and the choice is among the list of models or among `times`.
    names : sequence of str, optional
        Of the unknowns.
    domain : Domain, optional
        Where names of regions are looked up. By default, the last one made of the model's mesh.
    """
    from fem_inverse.sensors.modes import entry_names, modes_of
    from fem_inverse.sensors.response import Response

    components = either("components", components, "component", component)
    response = Response(model, parameter, components, times, domain)
    first = response.model
    response.modes = modes_of(first, response.origin, modes)
    if names is None and modes is None:
        names = entry_names(first.parameters)
    response.names = parameter_names(names, len(response.modes.nominal))
    response.own_numbers = modes is None and not first.parameters.fields
    return tabulated(response, response.sites(candidates), among or "places")


def tabulated(response: Response, sites: Sites, among: str) -> Sensitivities:
    """Those of a response that has its modes. Collective."""
    require_choice("among", among, AXES)
    comm, axis = response.comm, AXES.index(among)
    if axis and response.shape[axis - 1] < 2:
        cure = "a list of models" if axis == 1 else "a model in time, and several times"
        raise InputError(f"To choose among {among}, give {cure}.")
    choice = Choice(axis, concatenate(comm, sites.points) if axis else None)
    readings, lone = response.read(sites.observer, response.table), len(response.which) == 1
    known: dict[str, Any] = {
        "names": response.names,
        "labels": choice.labels(response),
        "model": response.model,
        "parameter": response.modes.nominal,
        "_response": response,
        "_choice": choice,
    }
    if axis:
        return Sensitivities.from_rows(
            choice.by_candidate(concatenate(comm, readings)), comm, **known
        )
    return Sensitivities(
        matrix=as_matrix(choice.by_candidate(readings), comm),
        **{key: own for key, own in sites._asdict().items() if key != "observer"},
        state=response.state,
        component=response.which[0] if lone and response.field.space.value_size > 1 else None,
        **known,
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
        names = parameter_names(
            list(map(str, source.columns)) if labelled else None, rows.shape[-1]
        )
        require_finite(rows, names)
    if len(shapes := set(shared_comm(comm).allgather(rows.shape))) > 1:
        raise InputError(f"Every rank must pass the whole matrix, but their shapes are {shapes}.")
    readings = rows[local_slice(comm, len(rows))] if rows.ndim == 3 else None
    return Sensitivities.from_rows(rows, comm, names=names, _readings=readings)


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
