"""Models whose coefficients are formulas in the coordinates, in time and in their unknowns."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ufl import Form
from ufl.core.expr import Expr

from fem_inverse.errors import InputError, require_choice
from fem_inverse.fem.expressions import Coefficient, expression
from fem_inverse.mesh.domain import Domain
from fem_inverse.pde.model import Model
from fem_inverse.physics.setting import parameter_kind

type Known = Callable[[Coefficient, str], Expr]
"""From a coefficient as the user gave it, and what messages call it, to UFL."""


def formula_model(
    residual: Callable[[Expr, Expr, Known], Form],
    domain: Domain,
    unknowns: str | Sequence[str],
    space: str | Mapping[str, str],
    degree: int,
    positive: Sequence[Any],
    **keywords: Any,
) -> Model:
    """One name, and no list, makes a lone parameter. Those that are among `positive` must be so."""
    names = [unknowns] if isinstance(unknowns, str) else [*unknowns]
    for name in space if isinstance(space, Mapping) else ():
        require_choice("name in the parameter space", name, names)
    for name in {*names} & {*"xyzt"}:
        raise InputError(f"{name} is a coordinate in formulas. Give the unknown another name.")
    spaces = {n: space.get(n, "field") if isinstance(space, Mapping) else space for n in names}
    kinds = {name: parameter_kind(domain, name, own, degree) for name, own in spaces.items()}
    lone = isinstance(unknowns, str) and spaces[unknowns] != "constant"

    def written(u: Expr, m: Any, v: Expr, t: Expr | None = None) -> Form:
        symbols = {name: m if lone else m[name] for name in names} | ({} if t is None else {"t": t})
        return residual(u, v, partial(expression, domain.mesh, symbols=symbols))

    signs = [
        name for name in names if any(isinstance(p, str) and p.strip() == name for p in positive)
    ]
    return Model(
        written,
        parameter=kinds[names[0]] if lone else kinds,
        name=names[0] if names else "parameter",
        positive=True if signs == names else signs,
        **keywords,
    )
