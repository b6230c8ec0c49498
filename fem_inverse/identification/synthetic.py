"""Synthetic measurements of a known parameter, and the error of a recovered one."""

from collections.abc import Mapping, Sequence
from math import sqrt
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, real_array, require_number
from fem_inverse.fem.blocks import Value
from fem_inverse.fem.expressions import FieldLike, expression
from fem_inverse.fem.forms import ScalarForm
from fem_inverse.fem.layout import Blocks, ByName
from fem_inverse.fem.spaces import Component, components as parts_of, new_vector, subspaces
from fem_inverse.fem.transfer import interpolate
from fem_inverse.identification.data import FieldData, PointData, component_index, component_names
from fem_inverse.identification.field_observation import FieldObservation
from fem_inverse.parallel import concatenate, global_max, global_sum, shared_comm
from fem_inverse.pde.model import Model


def simulate(
    model: Model,
    truth: ByName[FieldLike],
    *,
    fine: Model | None = None,
    points: ArrayLike | None = None,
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
        Where to measure; those outside the mesh are left out. Without them the data are the
        state's interpolant on the mesh of `model`, with noise at the nodes that are not fixed.
    components : sequence
        Which to measure. By default all, of the first field if the state is mixed.
    noise, uniform_noise : float
        The standard deviation of Gaussian noise, or the bound of uniform noise as a fraction of
        the largest absolute value.
    """
    if noise and uniform_noise:
        raise InputError("Give noise or uniform_noise, not both.")
    level = require_number("The noise", noise or uniform_noise or 0.0, zero=True)
    names = component_names(components, len(parts_of(subspaces(model.state_space)[0])))
    random, solved = (
        np.random.default_rng(seed),
        (fine or model).at((fine or model).vector(truth, "truth")).state,
    )

    def draw(shape: Any, peak: float) -> Array:
        if noise:
            return random.normal(0.0, level, shape)
        return level * peak * random.uniform(-1.0, 1.0, shape)

    if points is not None:
        given = real_array("points", points)
        blank = PointData(given, np.zeros((len(given), len(names))), components=names)
        sensors = FieldObservation(fine or model, blank)
        clean = concatenate(model.comm, sensors.apply(solved))
        peak = float(abs(clean).max())
        deviation = level if noise else level * peak / sqrt(3)
        where = concatenate(model.comm, sensors.points)
        return PointData(
            where, clean + draw(clean.shape, peak), components=names, noise=deviation or None
        )

    states, block = (fine or model).states, model.states.fields[0]
    state = states.fields[0].field(states.part(solved, states.fields[0]))
    vector, error = interpolate(state, block.space), new_vector(block.space)
    field = FieldData(block.field(vector), components=names)
    if not level:
        return field
    parts = parts_of(model.state_space)
    nodes = [_in_global_order(parts[component_index(name)], vector.local_size) for name in names]
    peak = max(global_max(model.comm, abs(vector.array_r[dofs])) for dofs, _, _ in nodes)
    for dofs, places, count in nodes:
        error.array[dofs] = draw(count, peak)[places]
    sensors, whole = (
        FieldObservation(model, field),
        model.constraints.clear(model.states.placed(error, block)),
    )
    squares, error = sensors.measure * sensors.apply(whole) ** 2, model.states.part(whole, block)
    rms = sqrt(
        global_sum(model.comm, squares) / global_sum(model.comm, sensors.measure) / len(names)
    )
    return FieldData(block.field(vector + error), components=names, noise=rms or None)


def _in_global_order(part: Component, owned: int) -> tuple[Array, Array, int]:
    """The owned unknowns, their places when all are sorted by position, and how many there are."""
    comm = shared_comm(part.leaf.mesh.comm)
    dofs, points, *_ = part.nodes(np.arange(owned))
    everywhere = concatenate(comm, points)
    scaled = (everywhere - everywhere.min(axis=0)) / np.ptp(everywhere, axis=0).max()
    places = np.argsort(np.lexsort(np.floor(1e7 * scaled + 1 / np.pi).T))
    first = comm.exscan(len(dofs)) or 0
    return dofs, places[first : first + len(dofs)], len(places)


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
