"""Impedance tomography of a water tank: python tank.py REF.mat DATA.mat OUT.npy"""

import sys

import numpy as np
from dolfinx.fem import Constant, functionspace
from scipy.interpolate import griddata
from scipy.io import loadmat
from ufl import dot, dx, exp, grad, tanh

import fem_inverse as fi


def electrode_model(tank, patterns, conductivity, z=1e-6):
    """The complete electrode model, for each row of currents."""
    V, Q = (functionspace(tank.mesh, ("P", degree)) for degree in (2, 1))
    current = Constant(tank.mesh, patterns[0])

    def residual(state, m, test):
        (u, U), (v, W) = state, test
        contacts = sum((u - U[e]) * (v - W[e]) / z * tank.ds(e + 1) for e in range(32))
        return conductivity(m) * dot(grad(u), grad(v)) * dx(degree=3) + contacts, -dot(current, W)

    model = fi.Model(residual, state={"u": V, "U": 32}, parameter=Q, name="m", nullspace="constant")
    return model.load_cases({current: patterns})


def smooth(m):
    return 0.8 * exp(m)


def three_classes(m):
    """Water between -1 and 1, a poor conductor below, and a good one above."""
    above, below = ((tanh(4 * (m - level)) + tanh(4.0 * level)) / 2 for level in (1, -1))
    return 0.8 * exp(3 * above + 4 * below)


def fit(models, reference, data, **options):
    voltages = data["Uel"], reference["Uelref"]
    after, before = (fi.Readings(U.reshape(len(models), -1), reference["Mpat"].T) for U in voltages)
    return fi.identify(models, fi.Change(after, before, parameter=0), tolerance=1e-3, **options)


def image(m):
    nodes = m.function_space.tabulate_dof_coordinates()[:, :2]
    rows = np.vstack(m.function_space.mesh.comm.allgather(np.c_[nodes, m.x.array]))
    x = (np.arange(256) - 127.5) * 0.115 / 128
    return griddata(rows[:, :2], rows[:, 2], (x[None, :], -x[:, None]), fill_value=0)


if __name__ == "__main__":
    tank, reference, data = fi.read_mesh("tank.geo"), loadmat(sys.argv[1]), loadmat(sys.argv[2])
    patterns = reference["Injref"].T
    first, second = (electrode_model(tank, patterns, k) for k in (smooth, three_classes))
    m = fit(first, reference, data, initial=0, weight=3e-6).parameter
    start = 2 * m / abs(image(m)).max()  # an object wherever m exceeds half of its peak
    m = image(fit(second, reference, data, initial=start, weight=1e-5, max_iterations=12).parameter)
    if tank.mesh.comm.rank == 0:
        np.save(sys.argv[3], ((m < -0.95) + 2 * (m > 0.95)).astype(np.uint8))
