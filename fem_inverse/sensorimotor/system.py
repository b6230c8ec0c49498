"""A linear system with noise and a quadratic cost, checked and stacked into arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array
from fem_inverse.errors import (
    InputError,
    finite_array,
    require_choice,
    require_count,
    require_number,
)
from fem_inverse.sensorimotor.forward import Policy, solve
from fem_inverse.sensorimotor.parameters import Cost, Noise, Parameter
from fem_inverse.sensorimotor.terms import Terms

MOST_STEPS = 100_000


def require_steps(steps: int) -> int:
    if require_count("steps", steps, least=1) > MOST_STEPS:
        raise InputError(f"{steps} steps are too many: the limit is {MOST_STEPS}. Check dt.")
    return int(steps)


class System:
    """x+ = A x + B u + noise, observed as y = H x + noise, and controlled for the least cost.

    Parameters
    ----------
    A, B, H : array_like, shapes (n, n), (n, m) and (r, n)
        Each may have a first axis for the steps. Without H, the controller sees the whole state.
    steps : int
    start, start_covariance : array_like, shapes (n,) and (n, n)
        The mean and the covariance of the first state.
    parameters : sequence of Cost and Noise
    measured : mapping
        The names of the measured entries of the state, with their indices.
    dt : float
        The time of a step.
    weights : mapping
        The usual weights of the measured series, as in `identify`.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        H: ArrayLike | None = None,
        *,
        steps: int,
        start: ArrayLike,
        parameters: Sequence[Parameter],
        measured: Mapping[str, int],
        start_covariance: ArrayLike | None = None,
        dt: float = 1.0,
        weights: Mapping[str, float] | None = None,
    ) -> None:
        self.steps, self.dt = require_steps(steps), require_number("dt", dt)
        self.parameters, self.weights = tuple(parameters), dict(weights or {})
        for key, weight in self.weights.items():
            require_number(f"The weight of {key}", weight, zero=True)
        if not parameters or not all(isinstance(p, Cost | Noise) for p in self.parameters):
            raise InputError("parameters must be a list of Cost and Noise.")
        self.names = tuple(p.name for p in self.parameters)
        for name in self.names:
            if self.names.count(name) > 1:
                raise InputError(f"Two parameters are called '{name}'. Rename one.")

        mean = finite_array("start", start)
        if mean.ndim != 1:
            raise InputError(f"start has the shape {mean.shape}. Give one number for each state.")
        n = len(mean)
        self.measured = dict(measured)
        for name, index in self.measured.items():
            if require_count(f"The index of '{name}'", index) >= n:
                raise InputError(f"The index of '{name}' is {index}, but there are {n} states.")
        spread = np.zeros((n, n)) if start_covariance is None else start_covariance
        self.terms = self._terms(
            self._matrix("A", A, n, n),
            self._matrix("B", B, n, None),
            None if H is None else self._matrix("H", H, None, n),
            mean,
            self._definite("start_covariance", spread, n, varying=False)[0],
        )

    def _terms(self, A: Array, B: Array, H: Array | None, mean: Array, spread: Array) -> Terms:
        (n, m), r = B.shape[1:], 0 if H is None else H.shape[1]
        parts: dict[str, dict[int, Array]] = {
            key: {} for key in ("terminal", "running", "effort", "process", "sensing")
        }
        scaled: dict[str, list[tuple[int, Array]]] = {"control": [], "state": []}
        for k, p in enumerate(self.parameters):
            count = sum(map(len, (*parts.values(), *scaled.values())))
            if isinstance(p, Cost):
                for key, given, size in (
                    ("terminal", p.terminal, n),
                    ("running", p.running, n),
                    ("effort", p.control, m),
                ):
                    if given is not None:
                        what = f"The {key.replace('effort', 'control')} matrix of '{p.name}'"
                        parts[key][k] = self._definite(what, given, size, varying=key != "terminal")
            elif isinstance(p, Noise):
                if H is None and (p.sensing is not None or len(p.state)):
                    raise InputError(f"'{p.name}' is a noise of the observation, so give H.")
                for key, given, size in ("process", p.process, n), ("sensing", p.sensing, r):
                    if given is not None:
                        parts[key][k] = self._matrix(
                            f"The {key} matrix of '{p.name}'", given, size, None
                        )
                for key, shape in ("control", (n, m)), ("state", (r, n)):
                    what = f"Each matrix in the list {key} of '{p.name}'"
                    scaled[key] += [(k, self._matrix(what, one, *shape)) for one in getattr(p, key)]
            if count == sum(map(len, (*parts.values(), *scaled.values()))):
                raise InputError(f"The parameter '{p.name}' has no matrix, and so no effect.")
        if not (parts["terminal"] or parts["running"]):
            raise InputError("Nothing asks for a movement. Add a terminal or a running Cost.")
        return Terms(self.steps, len(self.names), A, B, H, mean, spread, parts, scaled)

    def _matrix(self, what: str, value: Any, rows: int | None, columns: int | None) -> Array:
        """With a first axis of time, of length 1 if it is constant."""
        given = finite_array(what, value)
        matrix = given[None] if given.ndim == 2 else given
        if (
            matrix.ndim != 3
            or not matrix.size
            or len(matrix) not in (1, self.steps)
            or any(
                want not in (None, got)
                for want, got in zip((rows, columns), matrix.shape[1:], strict=True)
            )
        ):
            shape = f"{rows or 'any'}, {columns or 'any'}"
            raise InputError(
                f"{what} has the shape {given.shape}. It must be ({shape}), or "
                f"({self.steps}, {shape}) to vary by step."
            )
        return matrix

    def _definite(self, what: str, value: Any, size: int, *, varying: bool) -> Array:
        matrix = self._matrix(what, value, size, size)
        if len(matrix) > 1 and not varying:
            raise InputError(f"{what} has the shape {matrix.shape}. It must be ({size}, {size}).")
        slack = 1e-10 * abs(matrix).max()
        if abs(matrix - matrix.mT).max() > slack or np.linalg.eigvalsh(matrix).min() < -slack:
            raise InputError(f"{what} must be symmetric, with no negative eigenvalue.")
        return matrix

    def vector(self, theta: Mapping[str, float] | ArrayLike) -> Array:
        """The parameters in their order. A mapping may leave out those that are zero or fixed."""
        if isinstance(theta, Mapping):
            for name in theta:
                require_choice("parameter", name, self.names)
            known = {p.name: p.lower for p in self.parameters if p.lower == p.upper}
            theta = [{**known, **theta}.get(name, 0.0) for name in self.names]
        values = finite_array("theta", theta)
        if values.shape != (len(self.names),):
            raise InputError(
                f"theta needs {len(self.names)} numbers, not the shape {values.shape}."
            )
        for p, value in zip(self.parameters, values, strict=True):
            if isinstance(p, Cost) and value < 0:
                raise InputError(f"The cost '{p.name}' is negative.")
        return values

    def solve(self, theta: Mapping[str, float] | ArrayLike) -> Policy:
        """The best controller and filter at some parameters, and the movements that they make."""
        return solve(self.terms, self.vector(theta), self.measured, self.dt)

    def __repr__(self) -> str:
        return (
            f"<System: {len(self.terms.start)} states, {self.steps} steps, "
            f"{len(self.names)} parameters, measuring {', '.join(self.measured)}>"
        )
