"""What the models of a solid share: its constants, its loads and its support."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fem_inverse.errors import InputError, require_choice, require_number
from fem_inverse.fem.expressions import Coefficient, FieldLike, expression
from fem_inverse.fem.layout import ByName, Symbols
from fem_inverse.linalg.nullspace import free_rigid_modes
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.model import Model
from fem_inverse.physics.setting import element, loads, parameter_kind, require_support, rule

POISSON = -0.9999, 0.4999
"""The limits of an unknown Poisson's ratio."""

_FREE = " If the loads balance, give data.rigid_motion = true in a case, or floating=True."


class LawConstants:
    """The constants of a law by name. Some are `known`, and the `unknowns` are the parameter."""

    def __init__(
        self,
        domain: Domain,
        known: Mapping[str, Coefficient | None],
        unknowns: str | Sequence[str],
        space: ByName[str],
        degree: int,
        *,
        any_name: bool = False,
    ) -> None:
        self.unknowns = [unknowns] if isinstance(unknowns, str) else [*dict.fromkeys(unknowns)]
        self._given = {name: value for name, value in known.items() if value is not None}
        if not self.unknowns:
            raise InputError("The model has no unknown constant. Name at least one.")
        for name in self.unknowns:
            if not any_name:
                require_choice("constant", name, known)
            if name in self._given:
                raise InputError(f"{name} is both known and unknown. Give it only once.")
        spaces = space if isinstance(space, Mapping) else dict.fromkeys(self.unknowns, space)
        for name in spaces:
            require_choice("unknown in parameter space", name, self.unknowns)
        for name in (name for name in self.unknowns if name not in spaces):
            raise InputError(f"The parameter space lacks '{name}'. Give one for each unknown.")
        self._mesh = domain.mesh
        self.spaces = {k: parameter_kind(domain, k, spaces[k], degree) for k in self.unknowns}

    def __contains__(self, name: str) -> bool:
        return name in self.unknowns or name in self._given

    def among(self, names: Collection[str]) -> list[str]:
        """Those of the names that are unknown."""
        return [name for name in self.unknowns if name in names]

    def require_positive(self, *names: str) -> None:
        for name in names:
            if isinstance(value := self._given.get(name), int | float):
                require_number(name, value)

    def given_to(self, residual: Callable[[Any, Any, Any], ufl.Form]) -> Callable[..., ufl.Form]:
        """The residual of a `Model`, from one that reads all constants from its second argument."""
        known = {name: expression(self._mesh, value, name) for name, value in self._given.items()}
        return lambda u, m, v: residual(
            u, Symbols("law", known | {name: m[name] for name in self.unknowns}), v
        )


class Body:
    """The measure, the loads and the Dirichlet conditions. A plate's include its thickness."""

    def __init__(
        self,
        domain: Domain,
        degree: int,
        quadrature: int,
        *,
        displacements: Mapping[str, FieldLike] | None,
        tractions: Mapping[str, Coefficient] | None,
        body_force: Coefficient | None,
        thickness: float | None = None,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        if shape is None and domain.mesh.geometry.dim != domain.dim:
            raise InputError(
                "The mesh is a surface in space. Turn it into the x-y plane and give its nodes "
                "two coordinates, or mesh the volume."
            )
        self._domain, self._degree = domain, degree
        self._shape = (domain.dim,) if shape is None else shape
        if thickness is not None and domain.dim != 2:
            raise InputError("thickness is for 2D meshes, but this mesh is 3D. Leave it out.")
        self._thickness = (
            1
            if thickness is None
            else fem.Constant(domain.mesh, require_number("thickness", thickness))
        )
        self.thickness = (thickness or 1.0) if domain.dim == 2 else None
        self._dx = domain.dx(degree=quadrature)
        nothing = [0.0] * domain.dim if self._shape else 0.0
        force = nothing if body_force is None else body_force
        self._force = expression(domain.mesh, force, "body_force", self._shape)
        self._tractions = loads(domain, tractions, "traction", self._shape, degree)
        self.bcs = [domain.dirichlet(name, value) for name, value in (displacements or {}).items()]

    def balance(self, inner_work: Expr, v: Expr) -> ufl.Form:
        """The residual: the integral of the inner work, less the work of the loads."""
        form = self._thickness * (inner_work - ufl.inner(self._force, v)) * self._dx
        return form - sum(self._thickness * ufl.inner(g, v) * ds for g, ds in self._tractions)

    def space(self, *, pressure: bool = False) -> fem.FunctionSpace:
        """With a pressure, the pair of Taylor and Hood, or Q1-Q0."""
        domain, degree = self._domain, self._degree
        fields = element(domain, degree, shape=self._shape or None)
        if pressure:
            if degree == 1 and domain.mesh.ufl_cell().is_simplex:
                raise InputError("With a pressure, degree 1 locks on this mesh. Use degree 2.")
            fields = basix.ufl.mixed_element([fields, element(domain, degree - 1, lowest=0)])
        return fem.functionspace(domain.mesh, fields)


def linear_body(domain: Domain, degree: int, parameter_degree: int, **keywords: Any) -> Body:
    element(domain, degree)  # refuses any other degree
    return Body(domain, degree, rule(domain, degree, parameter_degree), **keywords)


def require_plane(domain: Domain, plane: str | None, choices: Sequence[str]) -> None:
    if domain.dim == 1:
        raise InputError("Elasticity needs a mesh in 2D or 3D.")
    if plane is not None:
        require_choice("plane", plane, choices)
        if domain.dim == 3:
            raise InputError("plane is for 2D meshes, but this mesh is 3D. Leave it out.")


def require_held(displacements: Mapping[str, Any] | None, floating: bool) -> None:
    if not floating:
        require_support(displacements, "displacement", _FREE)


def let_float(model: Model) -> None:
    """Take out the rigid motions that the conditions of a linear model leave free, if any."""
    if free_rigid_modes(model.states, model.constraints.fixed).shape[1]:
        model.nullspace = "rigid"
        model.configure()
