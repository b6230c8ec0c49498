"""What is known of a parameter before the sensors are placed: a prior, or a posterior.

Its covariance C is that of the unknown, which may be a logarithm. Arrays hold this rank's rows of
several vectors. All calls are collective.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.arrays import Array
from fem_inverse.control.unknowns import Unknowns
from fem_inverse.errors import InputError
from fem_inverse.identification.experiments import alike_models
from fem_inverse.identification.priors.prior import priors_of
from fem_inverse.io.accounts import listed
from fem_inverse.pde.model import Model
from fem_inverse.uncertainty.goals import Goal
from fem_inverse.uncertainty.low_rank import LowRank


class Belief:
    """`times` applies C, and `mean` is the parameter that it is centred on."""

    times: Callable[[Array], Array]

    def __init__(self, model: Model, prior: Any, transform: Any) -> None:
        self.model, self.blocks, self.comm = model, model.parameters, model.comm
        if hasattr(prior, "_distribution"):
            laplace = prior._distribution.laplace
            self.unknowns, self.mean = laplace.point.problem, laplace.point.parameter
            if transform is not None:
                raise InputError("A posterior has its own transform. Leave that keyword out.")
            if not laplace.has_deviations:
                raise InputError(
                    "A design needs the posterior of a prior, and not of a regulariser."
                )
            laplace.require_determined("Designs")
            alike_models([self.unknowns.model, model])
            self.times, self._variances = laplace.times, laplace.variances
            if prior.method == "laplace" and prior._nodal is not None:
                self._variances = lambda: prior._nodal.std**2
            return
        self.unknowns = Unknowns(model, transform)
        priors = priors_of(self.unknowns, prior)
        if missing := [b.name for b in self.blocks if b not in (p.block for p in priors.parts)]:
            raise InputError(f"A design needs a prior for {listed(missing)} too. Give it by name.")
        if any(part.open for part in priors.parts):
            raise InputError(
                "There is no evidence yet. Give numbers for the prior's std and length."
            )
        self.mean = self.unknowns.parameter(self.blocks.filled(priors.mean))
        self.times = lambda duals: priors.unroot(priors.mass(priors.unroot(duals)))
        nothing = np.zeros(0), np.zeros((self.blocks.sizes[0], 0))
        fields, numbers = LowRank("prior", priors.fields, *nothing), np.zeros(self.blocks.sizes[0])
        for part in priors.parts:
            if part.block not in self.blocks.fields:
                numbers[self.blocks.slices[part.block]] = part.A.getDiagonal().array_r ** -2.0
        self._variances = lambda: fields.variances() + numbers

    @cached_property
    def variances(self) -> Array:
        """Of each unknown."""
        return self._variances()

    def slopes(self, parameter: PETSc.Vec) -> Array:
        """The parameter's derivative by the unknown, as a column."""
        return np.where(self.unknowns.in_logarithm, parameter.array_r, 1.0)[:, None]

    @cached_property
    def shares(self) -> Array:
        """The weight of each unknown in the mean over its field."""
        found = np.zeros(self.blocks.sizes[0])
        for block in self.blocks.fields:
            diagonal = block.mass().getDiagonal()
            found[self.blocks.slices[block]] = diagonal.array_r / diagonal.sum()
        return found

    def gradient(self, goal: Any, solution: Any) -> Array:
        """That of a goal by the parameter, as a column."""
        return np.array(Goal.of(goal, self.model).derivative(solution)[1].array_r)[:, None]
