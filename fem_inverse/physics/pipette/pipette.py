"""`Pipette`: an electrode, and the search for its best side holes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_inverse.adaptivity.adapt import adapt
from fem_inverse.adaptivity.problem import ControlProblem
from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_choice, require_count
from fem_inverse.physics.pipette import holes
from fem_inverse.physics.pipette.constants import Constants
from fem_inverse.physics.pipette.forms import control_problem, squared_norm, tissue
from fem_inverse.physics.pipette.network import currents
from fem_inverse.physics.pipette.result import PipetteDesign, assess

_VARIED = {"both": [True, True], "positions": [True, False], "sizes": [False, True]}


@dataclass(frozen=True)
class Pipette(Constants):
    """A conical electrode in a plane of tissue, after Carraro et al. (arXiv 1706.00632).

    Units are micrometre, microampere, volt and degree. The model is qualitative, and the defaults
    are a stand-in, fitted to the paper's optimum.

    Attributes
    ----------
    current : float
        Through the tip and all holes together.
    target, threshold : float
        The potential wanted in the region, and the one above which tissue is activated.
    sigma : float
        The tissue's conductivity.
    tip_radius, wall, angle : float
        The inner radius at the tip, the wall's thickness and its angle to the axis.
    box, region : three floats
        Half width, extent below the tip and extent above it: of the tissue, whose sides are
        grounded, and of the part where the target counts.
    alpha : float
        The weight of |q|^2 / 2 in the objective.

    Examples
    --------
    >>> design = Pipette().design([10, 20, 0.41, 0.30], tolerance=0.08)
    """

    def currents(self, control: ArrayLike) -> Array:
        """The current through the tip, and through one hole of each pair, from the lowest up."""
        return currents(self, holes.checked(self, "control", control))

    def problem(
        self,
        pairs: int,
        *,
        degree: int = 1,
        size: float = 0.5,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> ControlProblem:
        """The model, objective and goal |q|^2 for `adapt`. Collective.

        q holds all positions, then all radii. The mesh covers the right half of the tissue, with
        cells of `size` at the pipette, and the objective counts both halves. Without holes there
        is nothing to optimise, and the misfit is the goal.
        """
        pairs = require_count("pairs", pairs)
        return control_problem(self, pairs, tissue(self, size, comm), degree)

    def design(
        self,
        initial: ArrayLike,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        vary: str = "both",
        alternate: bool = False,
        degree: int = 1,
        size: float = 0.5,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        **options: Any,
    ) -> PipetteDesign:
        """Find the holes that bring the potential nearest to the target. Collective.

        The goal is |q|^2 over the free controls, or the objective if none is free.

        Parameters
        ----------
        initial, lower, upper
            All positions, then all radii; none for a pipette without side holes. Equal bounds
            hold an entry fixed. The default bounds keep the holes ordered and apart.
        vary : "both", "positions" or "sizes"
        alternate : bool
            Optimise positions and sizes in turn, in place of together.
        **options
            Of `adapt`, such as `tolerance`.
        """
        start = holes.checked(self, "initial", initial)
        low, high = holes.bounds(self, start, lower, upper)
        require_choice("value of vary", vary, _VARIED)
        if not isinstance(alternate, bool | np.bool_):
            raise InputError(f"alternate must be True or False, not {alternate!r}.")
        pairs = len(start) // 2
        free = np.repeat(_VARIED[vary], pairs) & (low < high)

        model, objective, goal = self.problem(pairs, degree=degree, size=size, comm=comm)
        if not free.any():
            found = adapt(
                model, goal=objective or goal, initial=start if pairs else None, **options
            )
            return assess(self, found, start, found.goal, size)
        found = adapt(
            model,
            objective,
            squared_norm(model.mesh, free),
            initial=start,
            lower=np.where(free, low, start),
            upper=np.where(free, high, start),
            alternate=[range(pairs), range(pairs, 2 * pairs)] if alternate else None,
            **options,
        )
        return assess(self, found, found.control, found.objective, size)
