"""The house is as docs/architecture.md shows it, and its earlier doors stay open."""

import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

from fem_inverse.cases.physics import Key, Physics

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "fem_inverse"
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


def test_the_diagram_shows_every_package_and_the_page_names_real_files():
    diagram = PAGE.split("```")[1]
    for entry in pkgutil.iter_modules([PACKAGE]):
        name = entry.name + "/" * entry.ispkg
        assert entry.name == "__main__" or re.search(rf"\s{name}[\s,]", diagram), name
    for path in re.findall(r"`([\w/-]+(?:/|/[\w-]+\.\w+))`", PAGE):
        assert (PACKAGE / path).exists() or (ROOT / path).exists(), path
    algorithms = re.findall(r"\| `([\w.]+)`[^|]* \| `(\S+)\.py` \|", PAGE.split("## Rules")[0])
    assert len(algorithms) == 7
    for function, path in algorithms:
        assert callable(pkgutil.resolve_name(f"fem_inverse.{path.replace('/', '.')}:{function}"))


@pytest.mark.parametrize(
    "name",
    [
        "cases.task.Task",
        "io.tables.read_table",
        "io.tables.write_table",
        "optimize.methods.choose_method",
        "optimize.protocol.Stopping",
        "optimize.spectrum.extreme_eigenvalues",
        "parallel.lasting",
        "parallel.together",
        "physics.log_diffusion.sine_modes",
        "physics.log_diffusion.sine_prior",
        "plot.result.Contents",
        "plot.result.Picture",
        "plot.result.Result",
        "results.base.Result",
    ],
)
def test_a_path_that_a_manual_has_shown_still_imports(name):
    assert callable(pkgutil.resolve_name(f"fem_inverse.{name}"))


def test_the_private_objects_of_dolfinx_stay_in_one_file():
    private = re.compile(r"_cpp_object|dolfinx\.cpp|dolfinx\.fem\.forms|ufcx_form")
    users = [path for path in PACKAGE.rglob("*.py") if private.search(path.read_text("utf-8"))]
    assert users == [PACKAGE / "fem" / "internals.py"]


NEW_PDE = """
import sys
from pathlib import Path

import fem_inverse as fi
from fem_inverse.cases.physics import PHYSICS, Key, Physics
from fem_inverse.cases.schema import Expression, Positive

boundary = {"held": Key(Expression, "u", "ends")}
PHYSICS["fin"] = Physics("identify", "fin:fin", {"cooling": Key(Positive, "k")}, boundary=boundary)
import fem_inverse.cases.case

assert not {"dolfinx", "petsc4py.PETSc"} & set(sys.modules), "the command would start slowly"
import fem_inverse.physics

fem_inverse.physics.__path__.append(".")
Path("fin.py").write_text('''
from dolfinx import fem
from ufl import dx
import fem_inverse as fi

def fin(domain, *, ends, cooling=1.0):
    V = fem.functionspace(domain.mesh, ("P", 2))
    bcs = [domain.dirichlet(*end) for end in ends.items()]
    residual = lambda u, a, v: (a[0] * u.dx(0) * v.dx(0) + cooling * u * v) * dx
    return fi.Model(residual, state=V, parameter=1, bcs=bcs)
''')
from math import cosh

rows = "".join(f"{x / 8},{cosh(2 * (1 - x / 8)) / cosh(2)}\\n" for x in range(9))
Path("u.csv").write_text("x,u\\n" + rows)
Path("fin.toml").write_text('''
model = { name = "fin", cooling = 12 }
boundary.left.held = 1
data.file = "u.csv"
parameter.initial = 1.0
''')
print(fi.run("fin.toml").parameter[0])
"""


def test_a_new_pde_needs_only_its_file_and_its_row(tmp_path):
    """-a u'' + 12 u = 0 has the solution cosh(2 (1 - x)) for a = 3."""
    printed = subprocess.check_output([sys.executable, "-c", NEW_PDE], cwd=tmp_path, timeout=200)
    assert float(printed) == pytest.approx(3, rel=1e-6)


def test_a_row_with_what_its_task_ignores_is_refused():
    with pytest.raises(TypeError, match="the task sensors has no use for 'boundary'"):
        Physics("sensors", "rod:rod", {}, boundary={"value": Key(float, "u")})
