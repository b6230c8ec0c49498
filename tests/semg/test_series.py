"""The signals against a series solution for the bone on the axis, written independently."""

import numpy as np
import pytest
from scipy.special import ive, j1, kve

from fem_inverse import semg
from fem_inverse.semg.fibre import reference_fibre

LENGTH, R, DISC, SKIN = 0.18, 0.04, 0.002, 0.4
LAYERS = [(0.01, 0.02, 0.02), (0.035, 0.4, 0.09), (R, 0.04, 0.04)]  # outer radius, along, across
TIMES = (np.arange(200) + 0.5) * 1e-4


def pair(n, k, layer, r):
    """A growing and a falling radial solution, each 1 at one face of a layer, and their fluxes."""
    outer, along, across = LAYERS[layer]
    inner, c = LAYERS[layer - 1][0] if layer else outer, k * np.sqrt(along / across)
    if k == 0:
        up, down = (r / outer) ** n, (inner / r) ** n if n else np.log(r / inner)
        return np.array([[up, down], [across * n * up / r, across * (-n * down if n else 1) / r]])
    rise = np.exp(c * (r - outer)) / ive(n, c * outer)
    fall = np.exp(c * (inner - r)) / kve(n, c * inner)
    slopes = (
        rise * (ive(n - 1, c * r) + ive(n + 1, c * r)),
        -fall * (kve(n - 1, c * r) + kve(n + 1, c * r)),
    )
    return np.array(
        [[rise * ive(n, c * r), fall * kve(n, c * r)], across * c / 2 * np.array(slopes)]
    )


def radial(n, k, r):
    """In the muscle, for a unit flux through the skin."""
    system = np.zeros((5, 5))
    system[:2, 0], system[:2, 1:3] = pair(n, k, 0, 0.01)[:, 0], -pair(n, k, 1, 0.01)
    system[2:4, 1:3], system[2:4, 3:] = pair(n, k, 1, 0.035), -pair(n, k, 2, 0.035)
    system[4, 3:] = [SKIN, 1] @ pair(n, k, 2, R)
    return np.linalg.solve(system, np.eye(5)[4])[1:3] @ pair(n, k, 1, r)[0]


def series(points, electrodes):
    x, r, angle = points[:, 0], np.hypot(*points.T[1:]), np.arctan2(*points.T[1:])
    total = 0
    for m in range(50):
        k = m * np.pi / LENGTH
        along = np.outer(np.cos(k * (x + LENGTH / 2)), np.cos(k * (electrodes[:, 0] + LENGTH / 2)))
        for n in range(45):
            size = np.hypot(k, n / R) * DISC
            weight = (1 + (m > 0)) * (1 + (n > 0)) * (2 * j1(size) / size if size else 1)
            around = np.cos(n * (angle[:, None] - electrodes[:, 1] / R))
            total += weight * along * around * radial(n, k, r)[:, None]
    return total / (2 * np.pi * R * LENGTH)


def exact_signals(electrodes):
    """The axial current times the response's slope, by the midpoint rule on a fine partition."""
    s = np.linspace(-0.038, 0.038, 761)
    X, tilt = 0.1 * np.sin(10 * s), np.pi / 90
    x, z = X * np.cos(tilt) - 0.029 * np.sin(tilt), X * np.sin(tilt) + 0.029 * np.cos(tilt)
    w = series(np.c_[x, 0.1 * np.cos(10 * s) - 0.0965, z], electrodes)
    middle = (s[1:] + s[:-1]) / 2
    q = np.maximum(4 * TIMES[:, None] - abs(middle), 0) / 1e-3
    return np.sign(middle) * 2.3036e-7 * q**2 * (3 - q) * np.exp(-q) @ np.diff(w, axis=0)


@pytest.mark.long
def test_the_series_has_its_known_values():
    y = 1e6 * exact_signals(semg.Electrodes.grid().positions)
    assert np.sqrt(np.mean(y**2)) == pytest.approx(0.15462, rel=1e-3)
    np.testing.assert_allclose(
        [y[10, 45], y[100, 25], y[100, 32]], [-0.6066, -0.8558, 0.6103], atol=1e-3
    )


@pytest.mark.long
@pytest.mark.parametrize(("degree", "size", "cells"), [(2, None, 80_000), (3, 0.0018, 30_000)])
def test_the_signals_match_the_series_to_one_per_cent(degree, size, cells):
    grid = semg.Electrodes.grid()
    responses = semg.impulse_responses(semg.Limb(), grid, degree=degree, size=size, store=False)
    assert responses.cells == pytest.approx(cells, rel=0.15)
    y, exact = (
        responses.simulate(reference_fibre(), semg.Source(), TIMES).values,
        exact_signals(grid.positions),
    )
    assert np.linalg.norm(y - exact) < 0.01 * np.linalg.norm(exact)
