"""One mesh of an adaptive run, with the data carried to it and compiled forms bound to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from fem_inverse.adaptivity.controls import ControlForms
from fem_inverse.adaptivity.outline import Outline
from fem_inverse.adaptivity.quadrature import economical
from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.fem.dirichlet import Dirichlet
from fem_inverse.fem.forms import compile_form
from fem_inverse.fem.internals import rebound
from fem_inverse.fem.points import cell_volumes
from fem_inverse.fem.spaces import cell_centres
from fem_inverse.fem.transfer import require_transferable
from fem_inverse.mesh.domain import Domain
from fem_inverse.multilevel.refinement import Refinement
from fem_inverse.multilevel.topological_bcs import topological_bcs
from fem_inverse.parallel import global_sum


@dataclass(frozen=True, eq=False)
class RefinedMesh:
    """What the functions and tags in the forms of the first mesh are on this one. Collective.

    `marks` has for each refinement so far the centres of this rank's marked cells; none for all.
    """

    domain: Domain
    bcs: Sequence[Dirichlet]
    data: Mapping[fem.Function, fem.Function]
    tags: Mapping[int, MeshTags]
    outline: Outline | None = None
    refinement: Refinement | None = None
    marks: tuple[Array, ...] = ()
    _compiled: dict[int, tuple[ufl.Form, fem.Form]] = field(default_factory=dict)
    _work: dict[Any, fem.Function] = field(default_factory=dict)

    @classmethod
    def first(
        cls, control_forms: ControlForms, geometry: str | Sequence[str] | None = None
    ) -> Self:
        model = control_forms.model
        forms = control_forms.residual, control_forms.objective, control_forms.goal
        data = {f: f for form in forms for f in form.coefficients() if f is not control_forms.u}
        for function in data:
            require_transferable(function)
            function.x.scatter_forward()
        marks = [integral.subdomain_data() for form in forms for integral in form.integrals()]
        if not all(isinstance(tags, MeshTags | None) for tags in marks):
            raise InputError("Only measures with MeshTags can be carried to a finer mesh.")
        return cls(
            domain := Domain.of(model.mesh),
            topological_bcs(model.state_space, model.constraints.bcs),
            data | {control_forms.q: control_forms.q},
            {id(tags): tags for tags in marks if tags is not None},
            Outline.of(domain, geometry),
        )

    @property
    def mesh(self) -> Mesh:
        return self.domain.mesh

    @cached_property
    def volume(self) -> float:
        return global_sum(self.mesh.comm, cell_volumes(self.mesh, 2))

    def refined(self, marked: Array | None, *, nested: bool = False) -> "RefinedMesh":
        """The next mesh, with the marked cells or else all of them split.

        Unless it is to be `nested`, its new vertices lie on the true geometry.
        """
        refinement = Refinement(self.mesh, marked)
        if self.outline and not nested:
            self.outline.follow(self.domain, refinement.mesh)
        return RefinedMesh(
            refinement.domain(self.domain),
            [refinement.condition(bc) for bc in self.bcs],
            {name: refinement.counterpart(f) for name, f in self.data.items()},
            {key: refinement.counterpart(tags) for key, tags in self.tags.items()},
            self.outline,
            refinement,
            (*self.marks, cell_centres(self.mesh)[slice(0) if marked is None else marked]),
            self._compiled,
        )

    def function(self, name: fem.Function) -> fem.Function:
        """What a function of the first mesh is here: the user's data, or room to work in."""
        if name in self.data:
            return self.data[name]
        if name not in self._work:
            self._work[name] = self.blank(name.function_space).copy()
        return self._work[name]

    def blank(self, space: fem.FunctionSpace) -> fem.Function:
        """A function to copy, in what a space of the first mesh is here."""
        element = space.ufl_element()
        if element not in self._work:
            own = self.refinement.space(space) if self.refinement else space
            self._work[element] = fem.Function(own)
        return self._work[element]

    def bind(self, form: ufl.Form) -> fem.Form:
        """A form of the first mesh, ready to assemble here. It is compiled only once."""
        if id(form) not in self._compiled:
            bilinear = len(form.arguments()) == 2
            self._compiled[id(form)] = form, compile_form(economical(form) if bilinear else form)
        return rebound(*self._compiled[id(form)], self.mesh, self._counterpart)

    def _counterpart(self, thing: fem.Function | fem.FunctionSpace | MeshTags) -> Any:
        if isinstance(thing, fem.FunctionSpace):
            return self.blank(thing).function_space
        return self.tags[id(thing)] if isinstance(thing, MeshTags) else self.function(thing)
