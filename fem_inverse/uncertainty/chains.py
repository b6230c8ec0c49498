"""Markov chains of a posterior: spread over ranks, kept in a checkpoint, and judged."""

import json
from math import ceil, log
from time import monotonic
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError, SolveError
from fem_inverse.io.checkpoints import Checkpoint
from fem_inverse.parallel import collective_errors, concatenate, global_any, inform
from fem_inverse.petsc.algebra import gather
from fem_inverse.uncertainty.hamiltonian import WARM_UP, Chain
from fem_inverse.uncertainty.laplace import Laplace
from fem_inverse.uncertainty.walls import Walls

_ROUND, _PAUSE = 10, 5.0  # iterations between two meetings of the ranks, and seconds between lines
_WATCHED = 200  # nodes of the fields, at which mixing is judged
_R_HAT, _ESS = 1.05, 100


class Density:
    """Minus the log posterior, by the distance from its minimum. An unknown noise is summed out."""

    def __init__(self, laplace: Laplace) -> None:
        self._laplace, self._best = laplace, laplace.point
        noise = laplace.numbers.noise
        self._values = None if noise.level is None else noise.freedom + len(laplace.numbers.root)

    def __call__(self, x: Array) -> tuple[float, Array] | None:
        best = self._best
        m, comm = best.m.array_r + x, best.problem.comm
        try:
            point = best.problem.at(best.problem.blocks.filled(m), best)
            value, slope = point.value, point.derivative.array_r
        except SolveError:
            return None
        if global_any(comm, ~np.isfinite(slope)) or not np.isfinite(value):
            return None
        if self._values is None:
            return (value - best.value) / self._laplace.variance, slope / self._laplace.variance
        return self._values / 2 * log(value / best.value), self._values / 2 / value * slope


def _walls(laplace: Laplace) -> Walls:
    """Where a bound is active, the approximation's own minimum lies beyond it."""
    point = laplace.point
    centre = -laplace.times(point.derivative.array_r[:, None] / laplace.variance)[:, 0]
    low, high = (side - point.m.array_r for side in point.problem.bounds.arrays)
    return Walls(centre, low, high, laplace.times, point.problem.comm)


class Chains:
    """Collective on `comm`, whose ranks share the model or each have their own.

    Attributes
    ----------
    draws : ndarray, shape (chains, draws, entries)
        This rank's entries of the unknowns, once `run` has ended.
    """

    def __init__(
        self, laplace: Laplace, count: int, seed: int, checkpoint: Checkpoint, comm: MPI.Intracomm
    ) -> None:
        problem = laplace.point.problem
        self._laplace, self._comm, self._count, self._checkpoint = laplace, comm, count, checkpoint
        self._model_comm, self._spread = problem.comm, comm.size > problem.comm.size
        self._identity = [count, seed, problem.blocks.sizes[1]]
        mine = range(comm.rank, count, comm.size) if self._spread else range(count)
        # This order of the unknowns is one that no partition of the mesh changes.
        self._order = np.argsort(gather(problem.random_vector(np.random.default_rng(0))))
        self._mine = np.argsort(self._order)[slice(*laplace.point.m.getOwnershipRange())]
        saved, density = checkpoint.load(comm, "posterior"), Density(laplace)
        self._kept: dict[int, list[Array]] = {k: [] for k in mine}
        with self._together():
            walls = _walls(laplace)
            self._chains = {k: Chain(density, laplace, walls, seed, k, problem.comm) for k in mine}
            if saved is not None:
                self._recall(saved)

    def _together(self) -> Any:
        return collective_errors(self._comm if self._spread else MPI.COMM_SELF)

    def _recall(self, saved: Any) -> None:
        if saved["identity"].tolist() != self._identity:
            raise self._checkpoint.refusal("belongs to another problem, seed or count of chains")
        best = self._laplace.point.m.array_r
        for k, chain in self._chains.items():
            chain.move_to(saved["places"][k][self._mine] - best)
            if not abs(chain.potential - saved["potentials"][k]) < 1e-2:
                raise self._checkpoint.refusal()
            chain.tuning = json.loads(str(saved["tunings"]))[k]
            chain.spreads = saved["spreads"][k][:, self._mine]
            self._kept[k] = [*saved["draws"][k][:, self._mine]]

    def _of_all(self, own: Any) -> list[Any]:
        """Something of each chain in turn, from a function of a chain's number."""
        found = {k: own(k) for k in self._chains}
        for other in self._comm.allgather(found) if self._spread else ():
            found |= other
        return [found[k] for k in range(self._count)]

    def _draws(self, k: int) -> Array:
        return np.reshape(self._kept[k], (len(self._kept[k]), len(self._mine)))

    def _contents(self) -> dict[str, Any]:
        def whole(rows: Array) -> Array:
            return concatenate(self._model_comm, rows.T).T[..., self._order]

        chains, best = self._chains, self._laplace.point.m.array_r
        return {
            "identity": self._identity,
            "tunings": json.dumps(self._of_all(lambda k: chains[k].tuning)),
            "potentials": self._of_all(lambda k: chains[k].potential),
            "places": self._of_all(lambda k: whole(chains[k].x + best)),
            "spreads": self._of_all(lambda k: whole(chains[k].spreads)),
            "draws": self._of_all(lambda k: whole(self._draws(k))),
        }

    def run(self, samples: int) -> bool:
        """Until the chains have so many draws together. False if a signal has ended them early."""
        last, best = WARM_UP + ceil(samples / self._count), self._laplace.point.m.array_r
        done, due = self._of_all(lambda k: self._chains[k].tuning["iteration"])[0], 0.0
        while done < last and not interrupts.requested(self._comm):
            steps = range(done + 1, (done := min(done + _ROUND, last)) + 1)
            with self._together():
                for k, chain in self._chains.items():
                    for iteration in steps:
                        chain.advance()
                        self._kept[k] += [best + chain.x] * (iteration > WARM_UP)
            self._checkpoint.save(self._comm, "posterior", self._contents)
            if monotonic() > due or done == last:
                stage = "Warming up" if done <= WARM_UP else "Drawing"
                inform(self._comm, "%s: iteration %d of %d in each chain", stage, done, last)
                due = monotonic() + _PAUSE
        self._checkpoint.save(self._comm, "posterior", self._contents, now=True)
        for k, chain in self._chains.items():
            self._kept[k] = self._kept[k][: last - WARM_UP] or [best + chain.x]
        self.draws = np.array(self._of_all(self._draws))
        tunings = self._of_all(lambda k: self._chains[k].tuning)
        self.gradients = sum(own["gradients"] for own in tunings)
        self.acceptance = (
            sum(own["accepted"] for own in tunings) / max(done - WARM_UP, 1) / self._count
        )
        self._kept = {}
        return bool(done >= last)

    def watched(self) -> Array:
        """The draws of the free numbers, and then of some nodes, on every rank."""
        blocks = self._laplace.point.problem.blocks
        numbers = blocks.from_numbers(np.arange(1.0, 1 + len(blocks.labels))).array_r
        nodes = (numbers == 0) & (self._mine % ceil(len(self._order) / _WATCHED) == 0)
        ranks = np.where(nodes, len(blocks.labels) + 1 + self._mine, numbers)
        order = np.argsort(concatenate(self._model_comm, ranks[ranks > 0]))
        return concatenate(self._model_comm, self.draws[..., ranks > 0].T).T[..., order]


def mixing(draws: Array, comm: MPI.Intracomm) -> dict[str, Any]:
    """Rank-normalised R-hat and the effective sample size of each entry. NaN for held ones."""
    from arviz_stats.base import array_stats

    r_hat, ess = np.full((2, draws.shape[2]), np.nan)
    moving = np.ptp(draws, axis=(0, 1)) > 0
    if draws.shape[1] >= 4 and moving.any():
        axes = {"chain_axis": 0, "draw_axis": 1}
        with np.errstate(all="ignore"):
            r_hat[moving] = array_stats.rhat(draws[..., moving], **axes)
            ess[moving] = array_stats.ess(draws[..., moving], **axes)
    worst, least = (np.max(r_hat[moving]), np.min(ess[moving])) if moving.any() else (np.nan, 0)
    if not moving.any():
        doubt(comm, "The chains have not mixed: they have not moved, so their error bars are void.")
    elif draws.shape[1] < 4:
        doubt(comm, "The chains have not mixed: they have too few draws for any error bars.")
    elif not (worst <= _R_HAT and least >= _ESS):
        doubt(
            comm,
            "The chains have not mixed: R-hat reaches %.3g, which should be below %g, and the "
            "effective sample size falls to %.0f, which should be over %d. Draw more samples.",
            *(worst, _R_HAT, least, _ESS),
        )
    return {"r_hat": r_hat, "ess": ess, "_extendable": not (worst <= _R_HAT and least >= _ESS)}


def require_density(laplace: Laplace) -> None:
    """Refuse what has no posterior to draw from."""
    problem, noise = laplace.point.problem, laplace.numbers.noise
    if problem.prior is None and (problem.blocks.fields or laplace.point.stiffness is not None):
        raise InputError("MCMC needs a prior in place of the regulariser. Give identify one.")
    if noise.level is not None and (noise.uneven or problem.robust):
        raise InputError("MCMC needs the noise of these data. State it for each set of them.")
    laplace.require_determined("Markov chains")
    fields = problem.blocks.in_fields
    if global_any(problem.comm, problem.held & fields):
        raise InputError("MCMC cannot hold a part of a field by equal bounds. Widen them.")
