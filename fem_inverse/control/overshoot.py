"""An element of higher degree may pass a bound that holds at its nodes."""

from collections.abc import Callable

import basix
import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.point import ReducedPoint
from fem_inverse.doubts import doubt
from fem_inverse.fem.blocks import Field
from fem_inverse.fem.points import Sampler
from fem_inverse.fem.spaces import cell_chunks, components
from fem_inverse.optimize.bounds import Bounds
from fem_inverse.parallel import global_max


def check_between_nodes(point: ReducedPoint, bounds: Bounds) -> None:
    """Warn of each field that passes a bound between its nodes. Collective."""
    for field in point.unknowns.blocks.fields:
        if bounds.lower is not None or bounds.upper is not None:
            _check_field(point, field, bounds)


def _check_field(point: ReducedPoint, field: Field, bounds: Bounds) -> None:
    unknowns, model = point.unknowns, point.unknowns.model
    space, parameter = field.space, unknowns.blocks.part(point.parameter, field)
    parts, element = components(space), space.ufl_element()
    if element.is_quadrature or element.embedded_superdegree < 2 or not all(p.nodal for p in parts):
        return
    if field.embedding is not None:
        return
    lattice = basix.create_lattice(
        space.mesh.basix_cell(),
        2 * element.embedded_superdegree,
        basix.LatticeType.equispaced,
        True,
    )

    def peak(vector: PETSc.Vec, number: int, size: Callable[[Array], Array]) -> float:
        sample, peaks = Sampler(field.field(vector), [number]), []
        for cells in cell_chunks(space.mesh):
            values = size(sample(np.repeat(cells, len(lattice)), np.tile(lattice, (len(cells), 1))))
            peaks.append(values[np.isfinite(values)].max(initial=-np.inf))
        return global_max(model.comm, peaks)

    for number in range(len(parts)):
        size = peak(parameter, number, abs)
        for name, sign, side in ("lower", -1, bounds.lower), ("upper", 1, bounds.upper):
            if side is None:
                continue
            limit = unknowns.blocks.part(side, field)
            if field in unknowns.logarithms:
                limit.exp()
            with np.errstate(invalid="ignore"):  # where there is no bound
                excess = peak(sign * (parameter - limit), number, np.positive)
            if excess > 1e-3 * size:
                doubt(
                    model.comm,
                    "%s keeps to its %s bound at the nodes only, and passes it by %.2g between "
                    "them. An element of degree 0 or 1 keeps to it everywhere.",
                    field.name,
                    name,
                    excess,
                )
