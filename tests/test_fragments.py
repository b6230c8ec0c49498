"""The manual's listings that are no whole programs run too, given what their pages assume."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest
import tomli_w

from fem_inverse.cases.case import validate_case
from fem_inverse.io import dialects

ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page.read_text("utf-8") for page in sorted((ROOT / "docs").glob("*.md"))}

COMMON = """
import numpy as np
from dolfinx.fem import Constant, functionspace
from mpi4py import MPI
from ufl import dot, dx, grad, inner, sym

import fem_inverse as fi
from fem_inverse import Domain, box, read_mesh, semg

comm, domain = MPI.COMM_WORLD, box([[0, 0], [1, 1]], 4)
mesh, points = domain.mesh, np.random.default_rng(0).random((60, 2))
V, Q = functionspace(mesh, ("P", 1, (2,))), functionspace(mesh, ("P", 1))
bcs, traction = [domain.dirichlet("left", 0)], Constant(mesh, (12.5, 0.0))

def stress(u, mu):
    return 2 * mu * sym(grad(u))

def residual(u, mu, v):
    return inner(stress(u, mu), grad(v)) * dx - dot(traction, v) * domain.ds("right")

model = fi.Model(residual, state=V, parameter=Q, bcs=bcs)
data, measured = fi.simulate(model, "1 + x"), fi.simulate(model, "1 + x", points=points, noise=1e-3)
for name in "u.csv", "points.csv":
    np.savetxt(name, np.c_[points, measured.values], delimiter=",", header="x,y,ux,uy")
np.save("scan.npy", np.ones((5, 4)))
"""
KNOWN = {
    "measurements": """
cases = model.load_cases({traction: [[1, 0], [0, 1], [1, 1]]})
first, second, third = (fi.simulate(own, 2, points=points, noise=1e-3) for own in cases)
grips = [*bcs, domain.dirichlet("right", [4.0, 0.0])]
model = fi.Model(residual, state=V, parameter=Q, bcs=grips)
""",
    "solids": """
x = points * [80, 20]
np.savetxt("field.csv", np.c_[x, x * [5e-4, -1.5e-4]], delimiter=",", header="x,y,ux,uy")
""",
    "waves": """
x = np.mgrid[:34, :28].reshape(2, -1).T * 0.003
for f in 40, 60:  # a plane shear wave along x
    wave = 1e-5 * np.exp(-2j * np.pi * f * np.sqrt(1000 / (3000 + 300j)) * x[:, 0])
    table, header = np.c_[x, 0 * x, wave.real, wave.imag], "x,y,ux_re,ux_im,uy_re,uy_im"
    np.savetxt(f"waves_{f}.csv", table, delimiter=",", header=header)
""",
    "meshes": """
from dolfinx import io, mesh as meshes

def save(name, **tags):
    with io.XDMFFile(comm, name, "w") as file:
        file.write_mesh(mesh)
        for key, (dim, rows, values) in tags.items():
            own = meshes.meshtags(mesh, dim, np.int32(rows), np.int32(values))
            own.name = key
            file.write_meshtags(own, mesh.geometry)

sides = 1, domain.facets()[:3], [1, 2, 3]
save("body.xdmf", sides=sides, cells=(2, [0], [7]))
save("cells.xdmf")
save("facets.xdmf", sides=sides)
""",
    "results": "result = fi.identify(model, data, initial=1.0, weight=1e-8)",
    "semg-method": """
grid = semg.Electrodes.grid(3, 7)
responses = semg.impulse_responses(semg.Limb(), grid, size=0.003, store=False)
fibre = semg.Fibre.straight([0, 0.001, 0.028])
signals = responses.simulate(fibre, semg.Source(), np.linspace(0, 0.02, 40))
""",
}
IDENTIFY = {
    "model": {"name": "elasticity", "poisson": 0.3},
    "data": {"truth": 1},
    "parameter": {"initial": 1},
}


def listings(text, language):
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def has_fragments(text):
    program = "\n".join(listings(text, "python"))
    return program and not re.search("^(import fem_inverse|from fem_inverse import)", program, re.M)


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if has_fragments(text)])
def test_the_fragments_of_a_page_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FEM_INVERSE_RENDERER", "matplotlib")
    shutil.copy(ROOT / "tests" / "io" / "exports" / "plate.inp", tmp_path)
    names = {}
    exec(COMMON + KNOWN.get(name, ""), names)
    before = dict(names)
    for listing in listings(PAGES[name], "python"):
        exec(listing, names)
    assert any(before.get(key) is not value for key, value in names.items())


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if listings(text, "toml")])
def test_the_tables_of_a_page_are_those_of_a_case(name, tmp_path):
    for listing in listings(PAGES[name], "toml"):
        tables = tomllib.loads(listing)
        if "Rig" in tables:
            (tmp_path / "rig.toml").write_text(listing)
            assert dialects.named(tmp_path / "rig.toml").title == "Rig"
            continue
        for file in re.findall(r'"(\w+\.[a-z.]+)"', listing):
            (tmp_path / file).touch()
        rest = {"task": "semg"} if "grid" in tables else {} if "task" in tables else IDENTIFY
        case = validate_case(tmp_path / "a.toml", tomli_w.dumps(rest | tables), [])
        assert set(tables) <= set(case.settings.written())
