"""A designed pipette, compared with the plain one."""

from dataclasses import dataclass, fields, replace
from functools import partial
from time import perf_counter
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fem_inverse.adaptivity.result import Adaptation
from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt
from fem_inverse.physics.pipette.constants import Constants
from fem_inverse.physics.pipette.forms import tissue
from fem_inverse.physics.pipette.holes import fault
from fem_inverse.physics.pipette.network import currents
from fem_inverse.physics.pipette.potential import Potential, potential
from fem_inverse.results.contents import Contents, Picture
from fem_inverse.results.grids import Grid


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PipetteDesign(Adaptation):
    """What `Pipette.design` found. Figures are of the whole tissue, and fields of its right half.

    Attributes
    ----------
    positions, radii : ndarray
    currents : ndarray
        Through the tip, and through one hole of each pair.
    peak_voltage, activated_area : float
        The highest potential, and the area of the region above the threshold.
    plain_peak_voltage, plain_activated_area, plain_objective : float
        Of the same pipette without side holes.
    """

    title: ClassVar[str] = "Design of a micro-pipette"

    pipette: Constants
    positions: Array
    radii: Array
    currents: Array
    peak_voltage: float
    activated_area: float
    plain_peak_voltage: float
    plain_activated_area: float
    plain_objective: float
    _potentials: tuple[Potential, Potential]

    def key_figures(self) -> dict[str, Any]:
        names = (
            "positions radii currents peak_voltage activated_area plain_peak_voltage "
            "plain_activated_area plain_objective"
        )
        return super().key_figures() | {name: getattr(self, name) for name in names.split()}

    def _contents(self, grid: Grid) -> Contents:
        from fem_inverse.physics.pipette.figures import comparison

        drawing = Picture(
            "pipette",
            "Pipette",
            "The potential around the pipette, to scale. The white line is the threshold, the "
            "dashed one bounds the region, and the openings are orange.",
            partial(comparison, self.pipette, self.control, *self._potentials),
        )
        openings = {
            "pair": range(len(self.currents)),
            "position": [0.0, *self.positions],
            "radius": [self.pipette.tip_radius, *self.radii],
            "current": self.currents,
        }
        usual = super()._contents(grid)
        return replace(
            usual,
            pictures=[drawing, *usual.pictures],
            tables={"openings": pd.DataFrame(openings), **usual.tables},
            shown={"openings": "The tip (0), and one hole of each pair", **usual.shown},
        )


def assess(
    pipette: Constants, found: Adaptation, control: Array, objective: float, size: float
) -> PipetteDesign:
    """Complete the result of `adapt` with the figures of its design. Collective."""
    began = perf_counter()
    positions, radii = np.split(control, 2)
    # A mesh adapted to the goal need not resolve the peak, so each opening gets several cells.
    narrowest = max(min([pipette.tip_radius / 4, *radii]), pipette.box[2] / 1000)
    domain = tissue(pipette, min(size, narrowest), found.comm, refine=1)
    plain = potential(pipette, control[:0], domain)
    designed = potential(pipette, control, domain) if len(control) else plain

    inherited = {field.name: getattr(found, field.name) for field in fields(found)}
    timings = {**found.timings, "solve": found.timings["solve"] + perf_counter() - began}
    inherited |= {"control": control, "objective": objective, "timings": timings}
    if cause := fault(pipette, control):
        reason = f"the network does not hold for this design: {cause}; narrow the bounds"
        doubt(found.comm, "Not converged: %s.", reason)
        inherited |= {"converged": False, "reason": reason}
    return PipetteDesign(
        **inherited,
        pipette=pipette,
        positions=positions,
        radii=radii,
        currents=currents(pipette, control),
        peak_voltage=designed.peak,
        activated_area=designed.activated_area,
        plain_peak_voltage=plain.peak,
        plain_activated_area=plain.activated_area,
        plain_objective=plain.misfit,
        _potentials=(designed, plain),
    )
