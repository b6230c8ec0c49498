"""What a model may know of its parameter beyond the weak form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Wave:
    """A time-harmonic shear wave. With `curl`, its motion also holds a compression wave."""

    frequency: float
    density: float
    curl: bool

    @property
    def unit(self) -> str:
        """Of the moduli, if the density is evidently in kg/m^3."""
        return "Pa" if 100 <= self.density <= 25_000 else ""


@dataclass(frozen=True)
class Material:
    """The constants of a solid, by their names in the parameter.

    Attributes
    ----------
    moduli : sequence
        Those that are stresses, and so grow together if the body is stiffer.
    unit : str
        Of the moduli, if it is known.
    limits : mapping
        The bounds of Poisson's ratios, which no bounds of the user widen.
    wave : Wave or None
        If the state is one, and the moduli are storage and loss.
    thickness : float or None
        Of a plane body, on which its reactions act.
    """

    moduli: Sequence[str] = ()
    unit: str = ""
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    wave: Wave | None = None
    thickness: float | None = None
