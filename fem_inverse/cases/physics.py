"""The built-in PDEs: one row for each, with its function in `physics/` and its case keys."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from fem_inverse.cases.python_model import PythonFunction
from fem_inverse.cases.schema import (
    Count,
    Expression,
    NamedExpression,
    NonNegative,
    Positive,
    formula,
    formula_or,
)
from fem_inverse.cases.source import spell
from fem_inverse.errors import require_choice


@dataclass(frozen=True)
class Key:
    """A key of a case. Where its meaning ends in "; 0", that is shown as the default."""

    kind: Any
    meaning: str
    keyword: str | None = None  # of the function, if that is not the key's name
    load: bool = False  # whether a load case may replace it

    @property
    def takes_names(self) -> bool:
        """Whether it is a formula that may use t and the unknowns."""
        return self.kind is NamedExpression


@dataclass(frozen=True)
class Physics:
    """How cases use a PDE. Its function takes a `Domain` and returns a `Model`.

    For "adapt" it takes `comm`, makes a mesh, and returns a `ControlProblem` or has a `design`.
    """

    task: Literal["identify", "sensors", "adapt"]
    function: str  # "file:name", imported on use, since the command starts without DOLFINx
    keys: Mapping[str, Key]  # of [model]
    boundary: Mapping[str, Key] = field(default_factory=dict)  # identify: of [boundary.NAME]
    one_of: Sequence[str] = ()  # keys of which a case gives exactly one
    needs: Sequence[str] = ()  # keys that it must give
    constants: Sequence[str] = ()  # identify: those that parameter.initial may make `unknowns`
    unknown: str | None = None  # identify: the usual one, where formulas name them and t
    defaults: Mapping[str, Any] = field(default_factory=dict)  # sensors, adapt
    mesh: Mapping[str, Any] = field(default_factory=dict)  # sensors: the defaults of [mesh]
    check: Callable[[Mapping[str, Any]], None] | None = None  # adapt: its own of [control]

    def __post_init__(self) -> None:
        own = {"identify": "boundary", "sensors": "defaults mesh", "adapt": "defaults check"}
        for name in "boundary", "defaults", "mesh", "check":
            if getattr(self, name) and name not in own[self.task]:
                raise TypeError(f"{self.function}: the task {self.task} has no use for '{name}'.")

    def load(self) -> Callable[..., Any]:
        return resolve_name(f"fem_inverse.physics.{self.function}")


def _component(value: Any) -> Any:
    if not isinstance(value, dict):
        return formula_or("free")(value)
    for key in value:
        require_choice("part of a complex value", key, ("real", "imaginary"))
    return {key: formula(part) for key, part in value.items()}


def _displacement(value: Any) -> Any:
    if value == "data":
        return value
    if not isinstance(value, list) or not value or "data" in value:
        raise ValueError(
            f'Expected "data", or a list of components such as [0, "free"], not {spell(value)}. '
            "An antiplane wave has a list of one."
        )
    return list(map(_component, value))


def _holes(control: Mapping[str, Any]) -> None:
    if not isinstance(control.get("initial"), list):
        raise ValueError(
            "The pipette needs control.initial: a list of the positions of its holes and "
            "then their radii, or [] for none."
        )
    if isinstance(control.get("alternate"), list):
        raise ValueError("For the pipette, control.alternate is true or false.")


Vector = Annotated[list[Expression], Field(min_length=1, max_length=3)]
Extents = Annotated[list[Positive], Field(min_length=3, max_length=3)]
Displacement = Annotated[Any, AfterValidator(_displacement)]
DEGREE = Key(Annotated[Count, Field(le=6)], "Of the state; 1, or 2 if mixed")
SIGMA = Key(Positive, "The conductivity")
ALPHA = Key(NonNegative, "The weight of the control in the objective")

Plane = Literal["strain", "stress", "antiplane"]
PLANE = Key(Plane, "in 2D, strain or stress; strain")
QUADRATIC = Key(DEGREE.kind, "of the displacement; 2")
SOLID = {
    "body_force": Key(Vector, "a formula for each component", load=True),
    "unit": Key(str, 'of the moduli, such as "MPa", for the report'),
}
PLATE = {"thickness": Key(Positive, "in 2D, by which reactions are multiplied; 1"), **SOLID}
HELD_OR_PULLED = {
    "displacement": Key(
        Displacement, 'a formula or "free" for each component; or "data"', "displacements"
    ),
    "traction": Key(Vector, "a formula for each component", "tractions"),
}
VALUE_OR_FLUX = {
    "value": Key(NamedExpression, 'a formula, or "data"', "values"),
    "flux": Key(NamedExpression, "conductivity du/dn, or the traction; a formula", "fluxes"),
}
SOURCE = Key(NamedExpression, "the right side, a formula; 0", load=True)
_POLYNOMIAL = "c10", "c01", "c20", "c30"

PHYSICS = {
    "diffusion": Physics(
        "identify",
        "diffusion:diffusion",
        {
            "degree": DEGREE,
            "source": SOURCE,
            "conductivity": Key(NamedExpression, "a formula in x, y, z, t and the unknowns; a"),
            "capacity": Key(NamedExpression, "the same, as the factor of du/dt; 1"),
            "reaction": Key(NamedExpression, "the same, as the factor of u; 0"),
            "axisymmetric": Key(bool, "x is the radius"),
        },
        boundary=VALUE_OR_FLUX,
        unknown="a",
    ),
    "shear-waves": Physics(
        "identify",
        "shear_waves:shear_waves",
        {
            "degree": QUADRATIC,
            "source": SOURCE,
            "modulus": Key(NamedExpression, "a formula in x, y, z, t and the unknowns; mu"),
            "viscosity": Key(NamedExpression, "the same; 0"),
            "density": Key(Positive, "in your units; 1"),
        },
        boundary={**VALUE_OR_FLUX, "absorbing": Key(bool, "waves leave there")},
        unknown="mu",
    ),
    "elasticity": Physics(
        "identify",
        "elasticity:elasticity",
        {
            "degree": DEGREE,
            "plane": PLANE,
            "young": Key(Expression, "the known Young's modulus"),
            "poisson": Key(Annotated[float, Field(gt=-1, le=0.5)], "the known Poisson ratio"),
            "lambda": Key(float, "the known first Lamé parameter", "lam"),
            "mixed": Key(
                bool,
                "add a pressure, with which degree 1 is Q1-Q0; so with lambda or poisson > 0.45, "
                "but in plane stress",
            ),
            **PLATE,
        },
        boundary=HELD_OR_PULLED,
        one_of=("poisson", "lambda"),
        constants=("mu", "young", "poisson", "lam"),
    ),
    "orthotropic-plate": Physics(
        "identify",
        "orthotropic_plate:orthotropic_plate",
        {
            "degree": QUADRATIC,
            "e1": Key(Expression, "the known Young's modulus along the fibres"),
            "e2": Key(Expression, "the known one across them"),
            "g12": Key(Expression, "the known shear modulus"),
            "nu12": Key(Expression, "the known Poisson ratio for a pull along the fibres"),
            "angle": Key(Expression, "from the x-axis to the fibres, in degrees; 0", load=True),
            **PLATE,
        },
        boundary=HELD_OR_PULLED,
        constants=("e1", "e2", "g12", "nu12", "angle"),
    ),
    "hyperelasticity": Physics(
        "identify",
        "hyperelasticity:hyperelasticity",
        {
            "degree": QUADRATIC,
            "plane": PLANE,
            **{name: Key(Expression, "a known constant; 0") for name in _POLYNOMIAL},
            "bulk": Key(Expression, "the known bulk modulus; else incompressible"),
            "energy": Key(PythonFunction, 'your own, as "file.py:function" of (F, c)'),
            "mixed": Key(bool, "take bulk through a pressure; so in 3D, or if it is no unknown"),
            **PLATE,
        },
        boundary=HELD_OR_PULLED,
        constants=(*_POLYNOMIAL, "bulk"),
    ),
    "harmonic-elasticity": Physics(
        "identify",
        "harmonic_elasticity:harmonic_elasticity",
        {
            "degree": QUADRATIC,
            "plane": Key(Plane, "in 2D, strain or antiplane; strain"),
            "frequency": Key(Positive, "in Hz", load=True),
            "density": Key(Positive, "in kg/m^3, for a mesh in metres and moduli in Pa"),
            "lambda": Key(float, "the first Lamé parameter; far above the moduli", "lam"),
            "storage": Key(Expression, "that modulus, if it is known"),
            "loss": Key(Expression, "that modulus, if it is known"),
            **SOLID,
        },
        boundary=HELD_OR_PULLED,
        needs=("frequency", "density"),
    ),
    "convection-diffusion": Physics(
        "sensors",
        "convection_diffusion:convection_diffusion",
        {"degree": DEGREE},
        defaults={"parameters": [3.0, 0.5, 0.25]},
    ),
    "log-diffusion": Physics(
        "sensors", "log_diffusion:log_diffusion", {"degree": DEGREE}, defaults={"modes": 5}
    ),
    "combustion": Physics(
        "sensors",
        "combustion:combustion",
        {"degree": DEGREE},
        defaults={"parameters": [1000.0, 0.15]},
        mesh={"box": [[0.0, 0.0], [2.0, 1.0]], "cells": [128, 64]},
    ),
    "slit": Physics(
        "adapt",
        "slit:slit",
        {
            "sigma": SIGMA,
            "alpha": ALPHA,
            "reaction": Key(NonNegative, "the factor of u^2"),
            "slit_length": Key(Annotated[float, Field(gt=0, lt=1)], "between 0 and 1"),
            "cells": Key(Count, "divisions of a side in the first mesh, an even number"),
            "cell": Key(Literal["triangle", "quadrilateral"], "the shape"),
        },
        defaults={"initial": 1.0},
    ),
    "pipette": Physics(
        "adapt",
        "pipette:Pipette",
        {
            "sigma": SIGMA,
            "alpha": ALPHA,
            "current": Key(Positive, "the total current [µA]"),
            "target": Key(float, "the voltage wanted in the region [V]"),
            "threshold": Key(float, "the voltage that activates tissue [V]"),
            "tip_radius": Key(Positive, "of the opening at the tip [µm]"),
            "wall": Key(Positive, "the wall's thickness [µm]"),
            "angle": Key(Positive, "between wall and axis [degrees]"),
            "box": Key(Extents, "half width, extent below the tip and above it [µm]"),
            "region": Key(Extents, "where the target holds, as for box"),
            "size": Key(Positive, "of the first mesh's cells on the wall [µm]"),
        },
        check=_holes,
    ),
}
