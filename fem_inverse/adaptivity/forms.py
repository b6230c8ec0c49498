"""The optimality system and its dual, derived from the user's forms.

    L(u, q, lam) = J(u, q) + a(u, q; lam)     the Lagrangian, stationary at the optimum w
    M(w, z) = I(u, q) + L'(w)(z)              stationary in w at the dual solution z

The error of a bound's multiplier is that of M without I, so M has a switch for that term.

Each form is derived and compiled once, on the first mesh, and serves all later ones.
"""

from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_unique_domain

from fem_inverse.adaptivity.controls import ControlForms
from fem_inverse.fem.block_forms import Derivatives
from fem_inverse.fem.forms import derivative

_SMALLER = 0.25  # a cell in the rich forms. It also gives penalties what the higher degree needs.
_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


class KKTForms:
    """The forms on one space of states. The functions in them only stand for those of a mesh."""

    def __init__(self, control_forms: ControlForms) -> None:
        own, space = control_forms, control_forms.model.state_space
        self.control_forms, self.space, self.q = control_forms, space, own.q
        self.u, self.lam, self.z_u, self.z_lam = (own.u.copy() for _ in range(4))
        self.z_q, self.with_goal = self.q.copy(), fem.Constant(space.mesh, 1.0)
        self.fields, self._v = (self.u, self.lam, self.z_u, self.z_lam), ufl.TestFunction(space)

        def here(form: ufl.Form, test: Any = None) -> ufl.Form:
            names = {own.u: self.u} | dict.fromkeys(form.arguments(), test)
            return form if form.empty() else ufl.replace(form, names)

        self.a = here(own.residual, self._v)
        self.J, self.I = here(own.objective), here(own.goal)
        self.L = self.J + here(own.residual, self.lam)
        self._L, self._I = Derivatives(self.L, {self.lam: self.a}), Derivatives(self.I)

    a_u = property(lambda self: self._L.second(self.lam, self.u))
    L_u = property(lambda self: self._L.first(self.u))
    L_q = property(lambda self: self._L.first(self.q))
    L_uu = property(lambda self: self._L.second(self.u, self.u))
    I_u = property(lambda self: self._I.first(self.u))
    I_q = property(lambda self: self._I.first(self.q))

    @cached_property
    def along_q(self) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        """The changes of a, L_u and L_q when the control moves along z_q."""
        a, u, q = (derivative(form, self.q, self.z_q) for form in (self.a, self.L_u, self.L_q))
        return a, u, q

    @cached_property
    def M(self) -> ufl.Form:
        pairs = [(self.u, self.z_u), (self.lam, self.z_lam)]
        pairs += [(self.q, self.z_q)] if self.control_forms.count else []
        return sum((derivative(self.L, c, z) for c, z in pairs), self.with_goal * self.I)

    @cached_property
    def M_u(self) -> ufl.Form:
        return derivative(self.M, self.u, self._v)

    @cached_property
    def M_lam(self) -> ufl.Form:
        return derivative(self.M, self.lam, self._v)

    @cached_property
    def stabilised(self) -> bool:
        """Whether the forms hold the size of the cells, and so change with the mesh."""
        return bool(_cell_sizes(self.L + self.I))

    def stabilisation(self, cell: ufl.Argument) -> ufl.Form:
        """For each cell, what M changes by when its cell size is that of the rich forms."""
        integrals = []
        for integral in self.M.integrals():
            if smaller := _cell_sizes(integral):
                change = ufl.replace(integral.integrand(), smaller) - integral.integrand()
                share = ufl.avg(cell) if integral.integral_type() == "interior_facet" else cell
                integrals.append(integral.reconstruct(integrand=change * share))
        return ufl.Form(integrals)

    def localized(self, rich: "EnrichedForms", hat: ufl.Argument) -> ufl.Form:
        """The estimate of the mesh's error in the goal, shared out by the hat functions.

        The fields of `rich` stand for the weights, which approximate the errors of our own.
        """
        residuals = self.M_u, self.M_lam, self.L_u, self.a  # the derivatives of M in each field
        terms = [
            ufl.replace(residual, {self._v: weight * hat / 2})
            for residual, weight in zip(residuals, rich.fields, strict=True)
            if not residual.empty()
        ]
        return raise_quadrature(sum(terms, ufl.Form([])), rich.space)


class EnrichedForms:
    """The `KKTForms` on a space of higher degree. They are renamed, not derived again."""

    def __init__(self, forms: KKTForms, space: fem.FunctionSpace) -> None:
        self.control_forms, self.space, self._forms = forms.control_forms, space, forms
        self.q, self.z_q, self.u = forms.q, forms.z_q, fem.Function(space)
        self.lam, self.z_u, self.z_lam = (self.u.copy() for _ in range(3))
        self.fields = self.u, self.lam, self.z_u, self.z_lam
        self._names = dict(zip(forms.fields, self.fields, strict=True)) | {
            ufl.Argument(forms.space, number): ufl.Argument(space, number) for number in (0, 1)
        }

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, self._renamed(getattr(self._forms, name)))
        return getattr(self, name)

    def _renamed(self, form: Any) -> Any:
        if isinstance(form, tuple):
            return tuple(map(self._renamed, form))
        return (
            form if form.empty() else raise_quadrature(ufl.replace(form, self._names), self.space)
        )


def raise_quadrature(form: ufl.Form, space: fem.FunctionSpace) -> ufl.Form:
    """A form fit for `space`, one degree higher: with more quadrature and a smaller cell size.

    With its own cell size, a stabilised form would smear a layer just as much in the higher degree.
    Rules that the user gave by their points stay.
    """
    enough, integrals = 2 * space.ufl_element().embedded_superdegree + 2, []
    smaller = _cell_sizes(form)
    for integral in (ufl.replace(form, smaller) if smaller else form).integrals():
        metadata = integral.metadata()
        if "quadrature_degree" in metadata and metadata.get("quadrature_rule") != "custom":
            degree = metadata["quadrature_degree"]
            raised = enough if "quadrature_rule" in metadata else min(degree + 2, enough)
            metadata = {"quadrature_degree": max(degree, raised)}
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def _cell_sizes(form: ufl.Form | ufl.Integral) -> dict[Any, Any]:
    """The measures of a cell's size in a form, each with that of a smaller cell."""
    found = {}
    for size in extract_type(form, classes.GeometricQuantity):
        dim = extract_unique_domain(size).topological_dimension
        powers = {classes.CellVolume: dim, classes.FacetArea: dim - 1} | dict.fromkeys(_LENGTHS, 1)
        if type(size) in powers:
            found[size] = size * _SMALLER ** powers[type(size)]
    return found
