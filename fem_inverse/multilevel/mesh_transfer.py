"""Writing a weak form, and all that it refers to, anew on another mesh."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms.analysis import extract_type

from fem_inverse.errors import InputError
from fem_inverse.fem.spaces import load
from fem_inverse.fem.transfer import interpolate, require_transferable
from fem_inverse.pde.model import Model


class MeshTransfer(ABC):
    """Carries UFL objects to `mesh`. The forms stay the same, so nothing is compiled again.

    A subclass knows how the two meshes are related. All calls are collective.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._spaces: dict[Any, fem.FunctionSpace] = {}
        self._terminals: dict[Any, Any] = {}
        self._tags: dict[int, MeshTags] = {}

    @abstractmethod
    def tags(self, tags: MeshTags) -> MeshTags:
        """The tags of the corresponding entities of the new mesh."""

    @abstractmethod
    def conditions(self, model: Model) -> list[Any]:
        """The Dirichlet conditions of a model, on the new mesh."""

    def space(self, space: fem.FunctionSpace) -> fem.FunctionSpace:
        element = space.ufl_element()
        if element not in self._spaces:
            self._spaces[element] = fem.functionspace(self.mesh, element)
        return self._spaces[element]

    def function(self, function: fem.Function) -> fem.Function:
        require_transferable(function)
        space = self.space(function.function_space)
        return load(fem.Function(space, name=function.name), interpolate(function, space))

    def constant(self, constant: fem.Constant) -> fem.Constant:
        return fem.Constant(self.mesh, constant.value.copy())

    def expression(self, expression: Any, replacements: Mapping[Any, Any] | None = None) -> Any:
        """An expression with `replacements` made, and with its other parts carried over."""
        mapping = dict(replacements or {})
        for kind in (ufl.Coefficient, ufl.Constant):
            for terminal in sorted(extract_type(expression, kind), key=lambda t: t.count()):
                if terminal not in mapping:
                    mapping[terminal] = self._carry(terminal)
        for quantity in extract_type(expression, ufl.classes.GeometricQuantity):
            mapping[quantity] = type(quantity)(self.mesh.ufl_domain())
        return ufl.replace(expression, mapping)

    def _carry(self, terminal: Any) -> Any:
        if terminal not in self._terminals:
            carry = self.constant if isinstance(terminal, fem.Constant) else self.function
            self._terminals[terminal] = carry(terminal)
        return self._terminals[terminal]

    def form(self, form: ufl.Form, replacements: Mapping[Any, Any]) -> ufl.Form:
        for terminal in (*form.coefficients(), *form.constants()):  # in order, for the signature
            if terminal not in replacements:
                self._carry(terminal)
        return ufl.Form(
            [
                integral.reconstruct(
                    integrand=self.expression(integral.integrand(), replacements),
                    domain=self.mesh.ufl_domain(),
                    subdomain_data=self._subdomains(integral.subdomain_data()),
                )
                for integral in form.integrals()
            ]
        )

    def _subdomains(self, tags: Any) -> MeshTags | None:
        if tags is not None and not isinstance(tags, MeshTags):
            raise InputError("Only measures with MeshTags can be carried to another mesh.")
        if tags is not None and id(tags) not in self._tags:
            self._tags[id(tags)] = self.tags(tags)
        return self._tags.get(id(tags))

    def model(self, model: Model) -> Model:
        old, space = model.operators, self.space(model.state_space)
        start = model.initial_state.norm() and self.function(model.function(model.initial_state))
        return Model(
            lambda u, m, v: self.form(old.form, {old.u: u, old.m: m, old.form.arguments()[0]: v}),
            state=space,
            parameter=self.space(model.parameter_space),
            bcs=self.conditions(model),
            name=model.name,
            positive=model.positive,
            initial_state=start,
            solver=model.solver,
            petsc_options=model.petsc_options,
        )
