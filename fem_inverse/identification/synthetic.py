"""Synthetic measurements of a known parameter, and the error of a recovered one."""

from collections.abc import Mapping, Sequence
from math import sqrt
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.distributed.order import Sorting
from fem_inverse.distributed.routes import first_rows
from fem_inverse.errors import InputError, finite_array, real_array, require_number
from fem_inverse.fem.blocks import Value
from fem_inverse.fem.expressions import FieldLike, expression
from fem_inverse.fem.forms import ScalarForm
from fem_inverse.fem.layout import Blocks, ByName
from fem_inverse.fem.spaces import Component, components as parts_of, new_vector, subspaces
from fem_inverse.fem.transfer import interpolate
from fem_inverse.identification.data import FieldData, PointData
from fem_inverse.identification.time_series import at_points
from fem_inverse.identification.whole_field import WholeField
from fem_inverse.io.points.roles import component_names, in_parts
from fem_inverse.parallel import global_box, global_max, local_slice, shared_comm
from fem_inverse.pde.complex_model import ComplexModel
from fem_inverse.pde.model import Model

_DRAWS = 2**20  # random numbers at a time


def seeded(seed: int | Sequence[int]) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.") from None


def simulate(
    model: Model,
    truth: ByName[FieldLike],
    *,
    fine: Model | None = None,
    points: ArrayLike | None = None,
    times: ArrayLike | None = None,
    components: Sequence[str | int] | None = None,
    noise: float | None = None,
    uniform_noise: float | None = None,
    seed: int = 0,
) -> PointData | FieldData:
    """Measure the state of a known parameter. Collective, with the same noise on any ranks.

    Parameters
    ----------
    truth
        The parameter, in any form that `Model.vector` takes.
    fine : Model
        The same model on a finer mesh, to solve instead. Data from the mesh of the inversion
        flatter every method.
    points : array_like, shape (n, dim)
        Where to measure; a few outside the mesh are left out. Without them the data are the
        state's interpolant on the mesh of `model`, with noise at the nodes that are not fixed.
    times : array_like
        For a model in time, when each point is read. By default at the end of each step.
    components : sequence
        Which to measure. By default all, of the first field if the state is mixed.
    noise, uniform_noise : float
        The standard deviation of Gaussian noise, or the bound of uniform noise as a fraction of
        the largest absolute value.
    """
    if noise and uniform_noise:
        raise InputError("Give noise or uniform_noise, not both.")
    level = require_number("The noise", noise or uniform_noise or 0.0, zero=True)
    when = _reading_times(model, points, times)
    is_complex = isinstance(model, ComplexModel)
    space = model.state_space.sub(0) if is_complex else model.state_space
    names = component_names(components, len(parts_of(subspaces(space)[0])))
    random, source = seeded(seed), fine or model
    solved = source.at(source.vector(truth, "truth")).state

    def draw(places: Array, count: int, peak: float) -> Array:
        """Some of the next `count` numbers. No rank holds them all."""
        order, drawn = np.argsort(places), np.empty(len(places))
        starts = np.arange(0, count, _DRAWS)
        for start, own in zip(
            starts, np.split(order, np.searchsorted(places[order], starts[1:])), strict=True
        ):
            size = min(_DRAWS, count - int(start))
            chunk = (
                random.normal(0.0, level, size)
                if noise
                else level * peak * random.uniform(-1, 1, size)
            )
            drawn[own] = chunk[places[own] - start]
        return drawn

    if points is not None:
        given = real_array("points", points)
        own = given[local_slice(model.comm, len(given))]
        names = in_parts(names) if is_complex else names
        if when is not None:
            own, when = own.repeat(len(when), axis=0), np.tile(when, len(own))
        zeros = np.zeros((len(own), len(names)))
        blank = PointData(own, zeros, times=when, components=names, comm=model.comm)
        sensors = at_points(fine or model, blank, {})
        where, clean = map(sensors.route.back, (sensors.points, sensors.apply(solved)))
        peak, starts = global_max(model.comm, abs(clean)), first_rows(model.comm, clean.size)
        deviation = level if noise else level * peak / sqrt(3)
        places = starts[model.comm.rank] + np.arange(clean.size)
        values = clean + draw(places, starts[-1], peak).reshape(clean.shape)
        when = None if sensors.times is None else sensors.route.back(sensors.times)
        return PointData(
            where, values, times=when, components=names, noise=deviation or None, comm=model.comm
        )

    states, block = (fine or model).states, model.states.fields[0]
    state = states.fields[0].field(states.part(solved, states.fields[0]))
    vector, error = interpolate(state, block.space), new_vector(block.space)

    def as_data(values: PETSc.Vec, **keywords: Any) -> FieldData:
        function = model.function(values) if is_complex else block.field(values)
        return FieldData(function, components=names, **keywords)

    if not level:
        return as_data(vector)
    parts, nothing = parts_of(model.state_space), WholeField(model, as_data(0.0 * vector))
    nodes = [_in_global_order(parts[k], vector.local_size) for k in nothing.which]
    peak = max(global_max(model.comm, abs(vector.array_r[dofs])) for dofs, _, _ in nodes)
    for dofs, places, count in nodes:
        error.array[dofs] = draw(places, count, peak)
    whole = model.constraints.clear(model.states.placed(error, block))
    squares, measure = nothing.squares(whole, None)
    return as_data(vector + model.states.part(whole, block), noise=sqrt(squares / measure) or None)


def _reading_times(model: Model, points: ArrayLike | None, times: ArrayLike | None) -> Array | None:
    if model.times is None:
        if times is not None:
            raise InputError(
                "times are for a model in time, but this one is steady. Leave them out."
            )
        return None
    if points is None:
        raise InputError("A model in time is measured at points. Give points.")
    return model.times[1:] if times is None else finite_array("times", times).ravel()


def _in_global_order(part: Component, owned: int) -> tuple[Array, Array, int]:
    """The owned unknowns, their places when all are sorted by position, and how many there are."""
    comm = shared_comm(part.leaf.mesh.comm)
    dofs, points, *_ = part.nodes(np.arange(owned))
    low, high = global_box(comm, points)
    keys = np.floor(1e7 * ((points - low) / (high - low).max()) + 1 / np.pi).astype(np.int64)
    sorting = Sorting(comm, keys[:, ::-1])
    starts = first_rows(comm, len(sorting.keys))
    return dofs, sorting.unsort(np.arange(*starts[comm.rank : comm.rank + 2])), int(starts[-1])


def errors(parameter: Value, truth: Any, dx: ufl.Measure | None = None) -> dict[str, float]:
    """The norm of parameter minus truth (L2 for a field), and that over the norm of the truth.

    The truth of a field is a function, or a formula for each component.
    """
    if not isinstance(parameter, fem.Function):
        found, true = (
            np.ravel([*x.values()] if isinstance(x, dict) else x) for x in (parameter, truth)
        )
        error, size = (float(np.linalg.norm(x)) for x in (found - true, true))
    else:
        dx = dx or ufl.dx(domain=parameter.function_space.mesh)
        if not isinstance(truth, fem.Function):
            mesh, shape = parameter.function_space.mesh, parameter.ufl_shape
            truth = expression(mesh, truth if shape else truth[0], "The truth", shape)
            dx = dx(degree=2 * parameter.ufl_element().embedded_superdegree + 6)
        squares = (ufl.inner(x, x) * dx for x in (parameter - truth, truth))
        error, size = (sqrt(max(ScalarForm(form).assemble(), 0.0)) for form in squares)
    return {"error": error, "relative_error": error / size if size else float("inf")}


def block_errors(
    blocks: Blocks, parameter: Any, truth: Any, formulas: Mapping[str, Sequence[str]]
) -> dict[str, Any]:
    """The `errors` of a lone parameter, or each of them by name. `formulas` replace the truth."""
    values, truths = (x if blocks.named else {blocks.names[0]: x} for x in (parameter, truth))
    rows = {
        b.name: errors(
            values[b.name], formulas.get(b.name, truths[b.name]), getattr(b, "measure", None)
        )
        for b in blocks
    }
    first = rows[blocks.names[0]]
    return (
        {key: {name: rows[name][key] for name in rows} for key in first} if blocks.named else first
    )
