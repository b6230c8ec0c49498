"""The Riccati sweep of controller and filter, and its derivative, compiled by numba.

The two are dual, so one sweep serves both. In the controller's names, it is

    T = R + B' X B + sum c_i C_i' (X + E) C_i,    L = T^-1 B' X A,    W = L' T L
    X <- Q + A' X A - W + sum d_j (K D_j)' E (K D_j)
    E <- W + (A - K H)' E (A - K H)

Every matrix has a first axis of time, of length 1 if it is constant. Derivatives have a last axis
for the parameters. The matrices are small, so a step allocates nothing: `room` holds its products.

The products of the Jacobian skip zeros, without which the planar reach takes 1.4 times as long.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from fem_inverse.arrays import Array
from fem_inverse.jit import kernel

# PARTIAL is either sweep of a system with a filter. If the controller sees the state, SEEING is the
# controller's sweep, and SEEN that of the moments.
PARTIAL, SEEING, SEEN = 0, 1, 2

_WORTH_BLAS = 1000  # multiplications; below, the call itself takes longer than a loop
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
compiled = kernel(nogil=True, **_OPTIONS)
part = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)  # only kernels call it


class Side(NamedTuple):
    """The matrices of one sweep that no parameter changes. `C` and `D` are stacks of terms."""

    A: Array
    B: Array
    C: Array
    H: Array
    D: Array
    forward: bool
    mode: int


class Weights(NamedTuple):
    """Those that depend on the parameters, or their derivatives. `X` and `E` start the sweep."""

    Q: Array
    R: Array
    c: Array
    d: Array
    X: Array
    E: Array


@part
def _at(matrices: Array, t: int) -> Any:
    return matrices[min(t, len(matrices) - 1)]


@part
def _clear(out: Array) -> None:
    for i in range(out.size):
        out.flat[i] = 0.0


@part
def _is_sparse(matrix: Array) -> bool:
    count = 0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            count += matrix[i, j] != 0.0
    return bool(3 * count <= matrix.size)


@part
def _product(out: Array, left: Array, right: Array) -> None:
    """out = left' right."""
    if left.size * right.shape[1] <= _WORTH_BLAS or _is_sparse(left):
        _clear(out)
        _add(out, 1.0, left, right)
    else:
        np.dot(left.T, right, out)


@part
def _add(out: Array, scale: float, left: Array, right: Array) -> None:
    """out += scale * left' right, for factors too thin or sparse to be worth a call of BLAS."""
    for k in range(left.shape[0]):
        for i in range(left.shape[1]):
            factor = scale * left[k, i]
            if factor != 0.0:
                for j in range(right.shape[1]):
                    out[i, j] += factor * right[k, j]


@part
def _flip(out: Array, matrix: Array) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]


@part
def _sandwich(
    out: Array, scale: float, left: Array, middle: Array, right: Array, room: Array
) -> None:
    """out += scale * left' middle right, for a symmetric middle."""
    half = room[: right.size].reshape(right.shape)
    _product(half, middle, right)
    if _is_sparse(left):
        _add(out, scale, left, half)
        return
    whole = room[right.size : right.size + out.size].reshape(out.shape)
    _product(whole, left, half)
    _accumulate(out, scale, whole)


@part
def _factorize(T: Array) -> None:
    """L D L' in place, with the reciprocals of D. A direction without weight is left out."""
    for j in range(len(T)):
        floor = 1e-14 * T[j, j]
        for i in range(j, len(T)):
            for k in range(j):
                T[i, j] -= T[i, k] * T[j, k] * T[k, k]
        T[j, j] = 0.0 if T[j, j] <= floor else 1.0 / T[j, j]


@part
def _solve(factor: Array, loads: Array) -> None:
    for i in range(len(factor)):
        for k in range(i):
            ratio = factor[i, k] * factor[k, k]
            for j in range(loads.shape[1]):
                loads[i, j] -= ratio * loads[k, j]
    for i in range(len(factor) - 1, -1, -1):
        for k in range(i + 1, len(factor)):
            for j in range(loads.shape[1]):
                loads[i, j] -= factor[k, i] * loads[k, j]
        for j in range(loads.shape[1]):
            loads[i, j] *= factor[i, i]


@compiled
def sweep(side: Side, weights: Weights, other: Array) -> tuple[Array, Array, Array, Array]:
    """The gains L, all X and E, and the factors of T. `other` holds K', the other side's gains."""
    steps, n, m = len(other), side.B.shape[1], side.B.shape[2]
    Ls, Ts = np.zeros((steps, m, n)), np.empty((steps, m, m))
    Xs, Es = np.zeros((steps + 1, n, n)), np.zeros((steps + 1, n, n))
    Y, F, both = np.empty((m, n)), np.empty((n, n)), np.empty((n, n))
    room = np.empty(2 * max(n, m) ** 2)
    first = 0 if side.forward else steps
    _assign(Xs[first], weights.X)
    _assign(Es[first], weights.E)
    for count in range(steps):
        t = count if side.forward else steps - 1 - count
        old, new = (t, t + 1) if side.forward else (t + 1, t)
        A, B, H, X, E = _at(side.A, t), _at(side.B, t), _at(side.H, t), Xs[old], Es[old]
        K, T, L = other[t], Ts[t], Ls[t]
        next_X, next_E, Q, R = Xs[new], Es[new], _at(weights.Q, t), _at(weights.R, t)

        _assign(T, R)
        _sandwich(T, 1.0, B, X, B, room)
        _sum(both, X, 1.0, E)
        for i in range(len(side.C)):
            C = _at(side.C[i], t)
            _sandwich(T, weights.c[i], C, both, C, room)
        _factorize(T)
        _clear(Y)
        _sandwich(Y, 1.0, B, X, A, room)
        _assign(L, Y)
        _solve(T, L)

        _product(next_E, Y, L)
        _sum(next_X, Q, -1.0, next_E)
        _sandwich(next_X, 1.0, A, X, A, room)
        for j in range(len(side.D)):
            _product(F, K, _at(side.D[j], t))
            _sandwich(next_X, weights.d[j], F, E, F, room)
        _product(F, K, H)
        _sum(F, A, -1.0, F)
        _sandwich(next_E, 1.0, F, E, F, room)
        _symmetrize(next_X)
        _symmetrize(next_E)
        _without_filter(side.mode, next_X, next_E)
    return Ls, Xs, Es, Ts


@part
def _assign(out: Array, values: Array) -> None:
    for i in range(out.size):
        out.flat[i] = values.flat[i]


@part
def _accumulate(out: Array, scale: float, values: Array) -> None:
    for i in range(out.size):
        out.flat[i] += scale * values.flat[i]


@part
def _sum(out: Array, first: Array, scale: float, second: Array) -> None:
    for i in range(out.size):
        out.flat[i] = first.flat[i] + scale * second.flat[i]


@part
def _symmetrize(matrix: Array) -> None:
    """Rounding's skew part would grow with an unstable A."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = (matrix[i, j] + matrix[j, i]) / 2


@part
def _without_filter(mode: int, X: Array, E: Array) -> None:
    """A state that is seen has no error of estimation."""
    if mode == SEEING:
        _clear(E)
    elif mode == SEEN:
        _accumulate(E, 1.0, X)
        _clear(X)


@part
def _flat(slopes: Array) -> Any:
    return slopes.reshape(slopes.shape[0], slopes.shape[1] * slopes.shape[2])


@part
def _slope_product(left: Array, middle: Array, right: Array, room: Array) -> Any:
    """left' middle right, for each parameter's matrix in `middle`. It lies in `room`."""
    rows, (_, inner, count), columns = left.shape[1], middle.shape, right.shape[1]
    size = rows * inner * count
    half = room[:size].reshape(rows, inner, count)
    whole = room[size : size + rows * columns * count].reshape(rows, columns, count)
    _product(_flat(half), left, _flat(middle))
    for i in range(rows):
        _product(whole[i], right, half[i])
    return whole


@part
def _slope_sandwich(
    out: Array, scale: float, left: Array, middle: Array, right: Array, room: Array
) -> None:
    """out += scale * left' middle right."""
    _accumulate(_flat(out), scale, _flat(_slope_product(left, middle, right, room)))


@part
def _slope_pair(
    out: Array, scale: float, left: Array, slopes: Array, right: Array, room: Array
) -> None:
    """out += scale * (left' slopes right + its transpose)."""
    one = _slope_product(left, slopes, right, room)
    for i in range(len(out)):
        for j in range(len(out)):
            for p in range(out.shape[2]):
                out[i, j, p] += scale * (one[i, j, p] + one[j, i, p])


@part
def _slope_scale(out: Array, slopes: Array, outer: Array, middle: Array, room: Array) -> None:
    """out += slopes * outer' middle outer."""
    k = outer.shape[1]
    term = room[: k * k].reshape(k, k)
    _clear(term)
    _sandwich(term, 1.0, outer, middle, outer, room[k * k :])
    for p in range(len(slopes)):
        if slopes[p] != 0.0:
            for i in range(k):
                for j in range(k):
                    out[i, j, p] += slopes[p] * term[i, j]


@compiled
def sweep_slopes(
    side: Side, weights: Weights, slopes: Weights, other: Array, other_slopes: Array, values: Any
) -> tuple[Array, Array]:
    """The derivatives of L, and of X + E at all times. `values` is what `sweep` returned."""
    (Ls, Xs, Es, Ts), (steps, _, n, count) = values, other_slopes.shape
    m, widest = Ls.shape[1], max(n, Ls.shape[1], other.shape[1])
    dLs, sums = np.zeros((steps, m, n, count)), np.empty((steps + 1, n, n, count))
    dX, dE, next_X, next_E = slopes.X.copy(), slopes.E.copy(), slopes.X.copy(), slopes.X.copy()
    dT, dY, unit = np.empty((m, m, count)), np.empty((m, n, count)), np.eye(n)
    F, G, both = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    room = np.empty(widest * widest * (2 * count + 3))
    _sum(_flat(sums[0 if side.forward else steps]), _flat(dX), 1.0, _flat(dE))
    for done in range(steps):
        t = done if side.forward else steps - 1 - done
        old, new = (t, t + 1) if side.forward else (t + 1, t)
        A, B, H, X, E = _at(side.A, t), _at(side.B, t), _at(side.H, t), Xs[old], Es[old]
        K, dK, L, dL = other[t], other_slopes[t], Ls[t], dLs[t]

        _assign(_flat(dT), _flat(_at(slopes.R, t)))
        _slope_sandwich(dT, 1.0, B, dX, B, room)
        _sum(both, X, 1.0, E)
        for i in range(len(side.C)):
            C = _at(side.C[i], t)
            _slope_sandwich(dT, weights.c[i], C, sums[old], C, room)
            _slope_scale(dT, slopes.c[i], C, both, room)
        _clear(dY)
        _slope_sandwich(dY, 1.0, B, dX, A, room)
        _assign(_flat(dL), _flat(dY))
        for i in range(m):  # T dL = dY - dT L. Added to dY, it gives dW = (L' dY + dY' L) / 2
            _add(dL[i], -1.0, L, dT[i])
        _accumulate(_flat(dY), 1.0, _flat(dL))
        _solve(Ts[t], _flat(dL))

        _clear(next_E)
        _slope_pair(next_E, 0.5, L, dY, unit, room)
        _sum(_flat(next_X), _flat(_at(slopes.Q, t)), -1.0, _flat(next_E))
        _slope_pair(next_X, 0.5, A, dX, A, room)
        for j in range(len(side.D)):
            D = _at(side.D[j], t)
            _product(F, K, D)
            _product(G, E, F)
            _slope_pair(next_X, weights.d[j] / 2, F, dE, F, room)
            _slope_scale(next_X, slopes.d[j], F, E, room)
            _slope_pair(next_X, weights.d[j], D, dK, G, room)
        _product(F, K, H)
        _sum(F, A, -1.0, F)
        _product(G, E, F)
        _slope_pair(next_E, 0.5, F, dE, F, room)
        _slope_pair(next_E, -1.0, H, dK, G, room)

        _without_filter(side.mode, _flat(next_X), _flat(next_E))
        dX, dE, next_X, next_E = next_X, next_E, dX, dE
        _sum(_flat(sums[new]), _flat(dX), 1.0, _flat(dE))
    return dLs, sums


@compiled
def means(A: Array, B: Array, L: Array, dL: Array, start: Array) -> tuple[Array, Array]:
    """The mean state under the gains L at all times, and its derivatives."""
    (steps, m, n, count), turned = dL.shape, np.empty((len(start), len(start)))
    mean, slopes = np.zeros((steps + 1, n, 1)), np.zeros((steps + 1, n, count))
    lever, push = np.empty((m, n)), np.empty((m, 1, count))
    _assign(mean[0], start.reshape(n, 1))
    for t in range(steps):
        _flip(turned, _at(A, t))
        _flip(lever, _at(B, t))
        _add(turned, -1.0, L[t], lever)
        _add(mean[t + 1], 1.0, turned, mean[t])
        if count:
            _clear(push)
            for i in range(m):
                _add(push[i], 1.0, mean[t], dL[t, i])
            _add(slopes[t + 1], 1.0, turned, slopes[t])
            _add(slopes[t + 1], -1.0, lever, _flat(push))
    return mean[:, :, 0], slopes
