"""Impedance tomography of a water tank: python tank.py REF.mat DATA.mat OUT.npy"""

import sys

import numpy as np
from dolfinx.fem import Constant, functionspace
from scipy.interpolate import griddata
from scipy.io import loadmat
from ufl import dot, dx, exp, grad

import fem_inverse as fi


def electrode_model(tank, patterns, z=1e-6):
    """The complete electrode model for each row of currents, with the conductivity 0.8 exp(m)."""
    V, Q = (functionspace(tank.mesh, ("P", degree)) for degree in (2, 1))
    current = Constant(tank.mesh, patterns[0])

    def residual(state, m, test):
        (u, U), (v, W) = state, test
        contacts = sum((u - U[e]) * (v - W[e]) / z * tank.ds(e + 1) for e in range(32))
        return 0.8 * exp(m) * dot(grad(u), grad(v)) * dx(degree=3) + contacts, -dot(current, W)

    model = fi.Model(residual, state={"u": V, "U": 32}, parameter=Q, name="m", nullspace="constant")
    return model.load_cases({current: patterns})


def reconstruct(models, reference, data):
    voltages = data["Uel"], reference["Uelref"]
    after, before = (fi.Readings(U.reshape(len(models), -1), data["Mpat"].T) for U in voltages)
    change = fi.Change(after, before, parameter=0)
    return fi.identify(models, change, initial=0, weight=3e-6, tolerance=1e-5)


def classes(m):
    """256 x 256 pixels: 0 for water, 1 for a resistive and 2 for a conductive object."""
    nodes = m.function_space.tabulate_dof_coordinates()[:, :2]
    rows = np.vstack(m.function_space.mesh.comm.allgather(np.c_[nodes, m.x.array]))
    x = (np.arange(256) - 127.5) * 0.115 / 128
    image = griddata(rows[:, :2], rows[:, 2], (x[None, :], -x[:, None]), fill_value=0)
    return np.where(abs(image) > abs(image).max() / 2, 1 + (image > 0), 0).astype(np.uint8)


if __name__ == "__main__":
    reference, data = map(loadmat, sys.argv[1:3])
    result = reconstruct(electrode_model(fi.read_mesh("tank.geo"), data["Inj"].T), reference, data)
    image = classes(result.parameter)
    if result.comm.rank == 0:
        np.save(sys.argv[3], image)
        print(result)
