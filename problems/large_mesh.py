"""A conductivity in a tagged XDMF mesh, without any rank holding the whole problem."""

import numpy as np
from dolfinx.io import XDMFFile
from mpi4py import MPI

import fem_inverse as fi

world = MPI.COMM_WORLD

# This stands for your own file: a cube with a sphere in it, and its tagged sides.
cube = fi.read_mesh("phantom3d.geo", parameters={"size": 0.11})
cube.facet_tags.name, floor, lid = "sides", cube.boundaries["bottom"], cube.boundaries["top"]
with XDMFFile(world, "cube.xdmf", "w") as file:
    file.write_mesh(cube.mesh)
    file.write_meshtags(cube.facet_tags, cube.mesh.geometry)

body = fi.read_mesh("cube.xdmf", refine=2, boundaries={"floor": floor, "lid": lid})
model = fi.diffusion(body, values={"floor": 0, "lid": 1}, source=3)
model.configure(solver="iterative")

voxels = (np.indices([50, 50, 50]).reshape(3, -1).T + 0.5) / 50
truth = "1 + exp(-((x - 0.4)^2 + (y - 0.5)^2 + (z - 0.4)^2) / 0.2^2)"
data = fi.simulate(model, truth, points=voxels, noise=1e-3)

result = fi.identify(model, data, initial=1.0, lower=0.1, weight=1e-7, tolerance=1e-3)
result.save("large-mesh", force=True)
peak = world.allreduce(result.parameter.x.array.max(), op=MPI.MAX)
if world.rank == 0:
    print(f"{result.points_used} voxels, residual {result.rms_residual:.0e}, peak {peak:.1f}")
