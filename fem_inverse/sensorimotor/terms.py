"""A system's matrices as functions of its parameters, in the form that the sweeps take."""

from collections.abc import Mapping, Sequence

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.sensorimotor.kernels import PARTIAL, SEEING, SEEN, Side, Weights


class Terms:
    """Stacks with a last axis for the parameters, and the two sides that they are swept on.

    Attributes
    ----------
    squared : ndarray of bool
        The parameters that enter only by their square. Derivatives are in that square.
    """

    def __init__(
        self,
        steps: int,
        count: int,
        A: Array,
        B: Array,
        H: Array | None,
        start: Array,
        spread: Array,
        parts: Mapping[str, Mapping[int, Array]],
        scaled: Mapping[str, Sequence[tuple[int, Array]]],
    ) -> None:
        (n, m), self.seen = B.shape[1:], H is None
        H = np.zeros((1, 1, n)) if H is None else H
        self.steps, self.start, self.spread, r = steps, start, spread, H.shape[1]
        sizes = {"terminal": n, "running": n, "effort": m, "process": n, "sensing": r}
        self.terminal, self.running, self.effort, self.process, self.sensing = (
            _by_parameter(parts[key], count, size, key in ("process", "sensing"))
            for key, size in sizes.items()
        )
        C, self._in_control = _by_term(scaled["control"], count, (n, m))
        D, self._in_state = _by_term(scaled["state"], count, (r, n))
        self.controller = Side(A, B, C, H, D, False, SEEING if self.seen else PARTIAL)
        A, B, C, H, D = (np.ascontiguousarray(matrix.mT) for matrix in (A, B, C, H, D))
        self.filter = Side(A, H, D, B, C, True, SEEN if self.seen else PARTIAL)

        self.squared = np.ones(count, dtype=bool)
        self.squared[[*parts["terminal"], *parts["running"], *parts["effort"]]] = False
        for stack in self.process, self.sensing:
            columns = stack.any(axis=(0, 1))
            self.squared &= ~columns[columns.sum(axis=1) > 1].any(axis=0)

    def weights(self, theta: Array) -> tuple[Weights, Weights]:
        """Those of the controller's sweep and of the filter's."""
        c, d = self._in_control @ theta**2, self._in_state @ theta**2
        process, sensing = self.process @ theta, self.sensing @ theta
        nothing, second = np.zeros_like(self.spread), np.outer(self.start, self.start)
        first = (nothing, second + self.spread) if self.seen else (self.spread, second)
        return (
            Weights(
                self.running @ theta, self.effort @ theta, c, d, self.terminal[0] @ theta, nothing
            ),
            Weights(process @ process.mT, sensing @ sensing.mT, d, c, *first),
        )

    def slopes(self, theta: Array, free: Array) -> tuple[Weights, Weights]:
        """The derivatives of `weights` in the free parameters, or their squares if `squared`."""
        squared = self.squared[free]

        def some(stack: Array) -> Array:
            return np.ascontiguousarray(stack[..., free])

        def covariance(stack: Array) -> Array:
            partner = np.where(squared, some(stack) / 2, (stack @ theta)[..., None])
            half = np.einsum("tikp,tjkp->tijp", some(stack), partner)
            return np.ascontiguousarray(half + half.swapaxes(1, 2))

        chain = np.where(squared, 1.0, 2 * theta[free])
        c, d = some(self._in_control) * chain, some(self._in_state) * chain
        nothing = np.zeros_like(some(self.terminal[0]))
        return (
            Weights(some(self.running), some(self.effort), c, d, some(self.terminal[0]), nothing),
            Weights(covariance(self.process), covariance(self.sensing), d, c, nothing, nothing),
        )


def _by_parameter(matrices: Mapping[int, Array], count: int, rows: int, any_width: bool) -> Array:
    times = max((len(matrix) for matrix in matrices.values()), default=1)
    width = max((matrix.shape[2] for matrix in matrices.values()), default=1) if any_width else rows
    stack = np.zeros((times, rows, width, count))
    for k, matrix in matrices.items():
        stack[:, :, : matrix.shape[2], k] = matrix
    return stack


def _by_term(
    terms: Sequence[tuple[int, Array]], count: int, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """The matrices of multiplicative noise, and which parameter scales each."""
    stack = np.zeros((len(terms), max((len(matrix) for _, matrix in terms), default=1), *shape))
    for slot, (_, matrix) in zip(stack, terms, strict=True):
        slot[:] = matrix
    return stack, np.eye(count)[[k for k, _ in terms]]
