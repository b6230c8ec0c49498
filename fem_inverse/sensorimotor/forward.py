"""The forward problem: the best controller and filter, and the movements under them.

The search for the planar reach takes 1.14 times as long if the filter does not start from the best
one so far, and 1.55 times as long without rough gains during a descent.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt
from fem_inverse.errors import SolveError, require_count
from fem_inverse.sensorimotor.kernels import means, sweep, sweep_slopes
from fem_inverse.sensorimotor.moments import FEWEST_TRIALS, Moments
from fem_inverse.sensorimotor.terms import Terms

TOLERANCE = 1e-10  # the relative change of a controller that has settled to full accuracy
_MOST_ROUNDS = 500


class Alternation:
    """Controller and filter, each optimal for the other, until the controller stops changing.

    `start` holds transposed filter gains to begin with. What overflows comes out as NaN.
    """

    def __init__(
        self, terms: Terms, theta: Array, tolerance: float = TOLERANCE, start: Array | None = None
    ) -> None:
        self.terms, self.theta, self._weights = terms, theta, terms.weights(theta)
        K = np.zeros((terms.steps, *terms.controller.H.shape[1:])) if start is None else start
        L, self.rounds, self.settled = None, 0, False
        while self.rounds < _MOST_ROUNDS:
            self._backward = sweep(terms.controller, self._weights[0], K)
            self._forward = sweep(terms.filter, self._weights[1], self._backward[0])
            before, L, K = L, self._backward[0], self._forward[0]
            self.rounds, size = self.rounds + 1, abs(L).max()
            self.settled = terms.seen or (
                before is not None and abs(L - before).max() <= tolerance * size
            )
            if self.settled or not np.isfinite(size):
                break
        self.L, self.K = self._backward[0], K

    def doubt_unless_settled(self, comm: MPI.Intracomm) -> None:
        if not self.settled:
            doubt(comm, "Controller and filter have not settled after %d rounds.", self.rounds)

    def moments(self, entries: Array) -> tuple[Array, Array]:
        """The mean and covariance of some entries of the state, from the filter's last sweep."""
        side = self.terms.controller
        mean = means(side.A, side.B, self.L, np.zeros((*self.L.shape, 0)), self.terms.start)[0]
        mean, block = mean[:, entries], (slice(None), entries[:, None], entries)
        second = self._forward[1][block] + self._forward[2][block]
        return mean, second - mean[:, :, None] * mean[:, None]

    def slopes(self, entries: Array, free: Array, rounds: int) -> tuple[Array, Array]:
        """The derivatives of `moments`, as in `Terms.slopes`. Each round gains about a digit."""
        terms, weights = self.terms, self._weights
        control, noise = terms.slopes(self.theta, free)
        dK = np.zeros((*self.K.shape, control.X.shape[-1]))
        for _ in range(1 if terms.seen else rounds):
            dL, _ = sweep_slopes(terms.controller, weights[0], control, self.K, dK, self._backward)
            dK, second = sweep_slopes(terms.filter, weights[1], noise, self.L, dL, self._forward)
        mean, slope = means(terms.controller.A, terms.controller.B, self.L, dL, terms.start)
        product = mean[:, entries, None, None] * slope[:, None, entries]
        second = second[:, entries[:, None], entries]
        return slope[:, entries], second - product - product.swapaxes(1, 2)

    @property
    def expected_cost(self) -> float:
        costs, second = self._weights[0], self._forward[1] + self._forward[2]
        effort = self.L @ self._forward[2][:-1] @ self.L.mT
        return float(
            np.sum(costs.X * second[-1]) + np.sum(costs.Q * second[:-1]) + np.sum(costs.R * effort)
        )


@dataclass(frozen=True, eq=False)
class Policy:
    """The control u = -L xh, with the estimate xh+ = A xh + B u + K (y - H xh).

    Attributes
    ----------
    L, K : ndarray, shapes (steps, m, n) and (steps, n, r)
        K is None if the controller sees the state.
    """

    _terms: Terms
    _measured: Mapping[str, int]
    _dt: float
    theta: Array
    L: Array
    K: Array | None
    expected_cost: float

    @cached_property
    def moments(self) -> Moments:
        """Of the measured entries, exactly, by the joint recursion of state and estimate."""
        terms, n = self._terms, len(self._terms.start)
        mean, spread = np.tile(terms.start, 2), np.zeros((2 * n, 2 * n))
        spread[:n, :n] = terms.spread
        means, spreads = [mean], [spread]
        for closed, sources in self._steps():
            second = spread + np.outer(mean, mean)
            mean, spread = closed @ mean, closed @ spread @ closed.T + sources[0] @ sources[0].T
            spread += sum(term @ second @ term.T for term in sources[1:])
            means.append(mean)
            spreads.append(spread)
        names, entries = (tuple(self._measured), np.array([*self._measured.values()], int))
        times = self._dt * np.arange(len(means))
        return Moments(
            names,
            times,
            np.array(means)[:, entries],
            np.array(spreads)[:, entries[:, None], entries],
        )

    def simulate(self, trials: int, *, seed: int = 0) -> Moments:
        """Random movements, in `trials` of the result, with their sample moments."""
        count, terms = require_count("trials", trials, least=FEWEST_TRIALS), self._terms
        random = np.random.default_rng(require_count("seed", seed))
        entries = [*self._measured.values()]
        first = random.multivariate_normal(terms.start, terms.spread, count, method="eigh")
        z = np.hstack([first, np.tile(terms.start, (count, 1))])
        path = [z[:, entries]]
        for closed, (additive, *scaled) in self._steps():
            noise = random.standard_normal((count, additive.shape[1])) @ additive.T
            noise += sum(random.standard_normal((count, 1)) * (z @ term.T) for term in scaled)
            z = z @ closed.T + noise
            path.append(z[:, entries])
        return Moments.of(np.stack(path, axis=1), tuple(self._measured), self._dt)

    def _steps(self) -> Iterator[tuple[Array, list[Array]]]:
        """For z = (x, xh) at each step: the matrix of z+, that of the additive noise, and those
        which, times z and a standard normal number, are the other noises."""
        terms, weights = self._terms, self._terms.weights(self.theta)[0]
        side, n = terms.controller, len(terms.start)
        x, xh = np.eye(n, 2 * n), np.eye(n, 2 * n, n)
        stacks = side.A, side.B, side.H, terms.process @ self.theta, terms.sensing @ self.theta
        for t, L in enumerate(self.L):
            A, B, H, process, sensing = (_at(stack, t) for stack in stacks)
            K, u = (0 * H.T, -L @ x) if self.K is None else (self.K[t], -L @ xh)
            closed = np.vstack([A @ x + B @ u, A @ xh + B @ u + K @ H @ (x - xh)])
            sources = [np.hstack([x.T @ process, xh.T @ K @ sensing])]
            sources += [
                c**0.5 * x.T @ _at(C, t) @ u for c, C in zip(weights.c, side.C, strict=True)
            ]
            sources += [
                d**0.5 * xh.T @ K @ _at(D, t) @ x for d, D in zip(weights.d, side.D, strict=True)
            ]
            yield closed, sources


def _at(stack: Array, t: int) -> Any:
    return stack[t % len(stack)]


def solve(terms: Terms, theta: Array, measured: Mapping[str, int], dt: float) -> Policy:
    """The policy at some parameters. Raises `SolveError` if there is none to be found."""
    with np.errstate(all="ignore"):
        found = Alternation(terms, theta)
        cost = found.expected_cost
    if not np.isfinite(cost):
        raise SolveError(
            "The recursion overflows at these parameters: the noise cannot be controlled."
        )
    found.doubt_unless_settled(MPI.COMM_SELF)
    return Policy(terms, measured, dt, theta, found.L, None if terms.seen else found.K.mT, cost)
