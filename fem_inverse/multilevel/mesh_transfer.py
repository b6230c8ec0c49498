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
        self._carried: dict[int, tuple[Any, Any]] = {}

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
                    mapping[terminal] = self.counterpart(terminal)
        for quantity in extract_type(expression, ufl.classes.GeometricQuantity):
            mapping[quantity] = type(quantity)(self.mesh.ufl_domain())
        return ufl.replace(expression, mapping)

    def counterpart(self, thing: Any) -> Any:
        """What a function, a constant or a set of tags is on the new mesh. Each is carried once."""
        if id(thing) not in self._carried:
            carry = {fem.Constant: self.constant, MeshTags: self.tags}.get(
                type(thing), self.function
            )
            self._carried[id(thing)] = thing, carry(thing)
        return self._carried[id(thing)][1]

    def form(self, form: ufl.Form, replacements: Mapping[Any, Any]) -> ufl.Form:
        for terminal in (*form.coefficients(), *form.constants()):  # in order, for the signature
            if terminal not in replacements:
                self.counterpart(terminal)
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
        return None if tags is None else self.counterpart(tags)

    def model(self, model: Model) -> Model:
        """One whose state is one field, and whose parameters are whole fields or numbers."""
        forms, old = model.operators.forms, model.parameters
        form, spaces = forms.residual.forms[0], {each.name: self.space(each.space) for each in old}

        def residual(u: Any, m: Any, v: Any) -> ufl.Form:
            new = dict(zip(old.functions, m if old.named else [m], strict=True))
            return self.form(form, {model.states.functions[0]: u, form.arguments()[0]: v, **new})

        start = model.initial_state.norm() and self.function(
            model.states.present(model.initial_state)
        )
        return Model(
            residual,
            state=self.space(model.state_space),
            parameter=spaces if old.named else spaces[old.names[0]],
            bcs=self.conditions(model),
            name=model.name,
            positive=model.positive,
            nullspace=model.nullspace,
            initial_state=start,
            solver=model.solver,
            petsc_options=model.petsc_options,
        )
