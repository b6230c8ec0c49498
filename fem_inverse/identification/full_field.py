"""Data as a complete state, which every objective but output least squares needs."""

import numpy as np
from petsc4py import PETSc

from fem_inverse.errors import InputError
from fem_inverse.fem.spaces import components, new_vector, subspaces
from fem_inverse.fem.transfer import interpolate
from fem_inverse.identification.data import FieldData, PointData
from fem_inverse.identification.field_observation import OfField
from fem_inverse.identification.smoothing import LocalFit, nearby
from fem_inverse.io.points.roles import component_names
from fem_inverse.parallel import collective_errors, global_any, global_sum


class FullField:
    """The data as a state vector z of a model K(m) u = f(m) that is linear in u and in m.

    A field of a mixed state whose diagonal block vanishes, or has the other sign than the first,
    is a multiplier, such as the pressure. Where it is not measured, z is zero.

    Attributes
    ----------
    state : PETSc.Vec
        z, which meets the Dirichlet conditions.
    primal, multiplier : PETSc.Vec
        1 at the unknowns of that kind which are not fixed, and 0 elsewhere.
    sign : float
        1, or -1 if the weak form is written with the opposite sign.
    complete : bool
        Whether the multipliers are measured too.
    """

    def __init__(self, observation: OfField, objective: str) -> None:
        self.model, self.objective = observation.model, objective
        self._require_suitable(observation)
        space, constraints = self.model.state_space, self.model.constraints
        ones = self.model.parameters.filled(1.0)
        self.matrix = self.model.operators.jacobian(new_vector(space), ones)
        diagonal = self.matrix.getDiagonal().array_r.copy()
        self.primal, self.multiplier = new_vector(space), new_vector(space)
        self.sign, self.complete, first = 0.0, True, 0
        for field in subspaces(space):
            parts = components(field)
            dofs = np.unique([part.leaf.dofmap.list for part in parts])
            dofs = dofs[dofs < len(diagonal)]
            trace = global_sum(self.model.comm, diagonal[dofs])
            self.sign = self.sign or (-1.0 if trace < 0 else 1.0)
            is_primal = first == 0 or self.sign * trace > 0
            (self.primal if is_primal else self.multiplier).array[dofs] = 1.0
            if not set(range(first, first + len(parts))) <= set(observation.which):
                self.complete = False
                if is_primal:
                    raise self._incomplete(observation, first + len(parts))
            first += len(parts)
        constraints.clear(self.primal)
        constraints.clear(self.multiplier)
        self.state = constraints.impose(_nodal_data(observation), self.model.fixed_values(ones))
        self._require_independence()

    def _require_suitable(self, observation: OfField) -> None:
        model, operators = self.model, self.model.operators.forms
        on_boundary = getattr(observation.data, "where", None) is not None
        if model.states.named or model.nullspace or model.dirichlet_values or on_boundary:
            raise InputError(
                f"The objective '{self.objective}' needs the whole of one field, with known "
                "Dirichlet values and no null space. Use 'ols'."
            )
        for linear, role in (
            (operators.linear_in_state, "state"),
            (operators.linear_in_parameter, "parameter"),
        ):
            if not linear:
                raise InputError(
                    f"The objective '{self.objective}' needs a model that is linear in the state "
                    f"and in the parameter, but this one is not linear in the {role}. Use 'ols'."
                )
        if global_any(self.model.comm, observation.weights != 1):
            raise InputError(f"The objective '{self.objective}' takes no weights. Use 'ols'.")

    def _incomplete(self, observation: OfField, needed: int) -> InputError:
        return InputError(
            f"The objective '{self.objective}' puts the data into the weak form, so it needs every "
            f"component of the field ({', '.join(component_names(None, needed))}), but the data "
            f"hold only {', '.join(observation.data.components)}. Use 'ols', which takes any."
        )

    def _require_independence(self) -> None:
        """A multiplier that is not measured must not meet the parameter in any term."""
        if self.complete:
            return
        ones, operators = self.model.vector(1.0), self.model.operators
        plain, shifted = (
            operators.gradient(z, ones, self.primal + self.multiplier)
            for z in (self.state, self.state + self.multiplier)
        )
        if (plain - shifted).norm() > 1e-10 * plain.norm():
            raise InputError(
                f"The objective '{self.objective}' needs the whole mixed state here, since the "
                "parameter multiplies a field that is not measured. Use 'ols'."
            )

    def dF_dm(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A copy of dF/dm without the rows of fixed unknowns."""
        result = matrix.copy()
        result.diagonalScale(self.primal + self.multiplier)
        return result


def _nodal_data(observation: OfField) -> PETSc.Vec:
    data, space = observation.data, observation.model.state_space
    if isinstance(data, FieldData):
        return interpolate(
            data.function, space, dict(zip(observation.which, data.entries, strict=True))
        )
    assert isinstance(data, PointData)
    vector, parts = new_vector(space), components(space)
    points = data.points[:, : space.mesh.geometry.dim]
    for which, values in zip(observation.which, data.values.T, strict=True):
        dofs, nodes, *_ = parts[which].nodes(np.arange(vector.local_size))
        rows, tree = nearby(points, nodes, 1)
        gaps, nearest = tree.query(nodes)
        scattered = global_any(observation.comm, gaps > 1e-6 * np.ptp(points, axis=0).max())
        with collective_errors(observation.comm):
            fitted = (
                LocalFit(points, values[:, None])(nodes)[:, 0]
                if scattered
                else values[rows[nearest]]
            )
        vector.array[dofs] = fitted
    return vector
