"""Parameters by name in case files, and the task "minimize"."""

import pytest

import fem_inverse as fi
from fem_inverse.cases.case import load_case

ROD = """
from dolfinx.fem import functionspace
from ufl import dx
import fem_inverse as fi

def rod(line):
    def residual(u, q, v):
        return (u.dx(0) * v.dx(0) - q.f * v) * dx

    bcs = [line.dirichlet("left", "left"), line.dirichlet("right", 0)]
    V = functionspace(line.mesh, ("P", 2))
    return fi.Model(residual, state=V, parameter={"f": 1, "left": 1}, bcs=bcs)

def heating(line, mean=3):
    limit = fi.Constraint(lambda u: u * dx, equal=mean, name="mean")
    return rod(line), lambda u, q: (q.f**2 + q.left**2) / 2, [limit]
"""
LINE = "mesh = { box = [[0], [1]], cells = [4] }\n"
NAMED = 'model.python = "rod.py:rod"\ndata.truth = { f = 4, left = 2 }\n'
HEATING = 'task = "minimize"\nmodel.python = "rod.py:heating"\nparameter.initial = 1\n'
DIFFUSION = """
model = { name = "diffusion", source = 1 }
boundary.all.value = 0
"""


@pytest.fixture
def case(tmp_path):
    def write(text):
        (tmp_path / "rod.py").write_text(ROD)
        (tmp_path / "case.toml").write_text(text)
        return tmp_path / "case.toml"

    return write


def test_tables_by_name_and_their_saved_case(case, tmp_path):
    tables = '[parameter]\ninitial = { f = 1, left = 0 }\ntransform = { f = "log", left = "none" }'
    result = fi.run(case(LINE + NAMED + tables), out=tmp_path / "out")
    assert result.parameter == pytest.approx({"f": 4, "left": 2}, rel=1e-6)
    assert result.details["relative_error"] == pytest.approx({"f": 0, "left": 0}, abs=1e-6)
    bounded = fi.run(tmp_path / "out" / "case.toml", {"parameter.upper.left": 1.5})
    assert bounded.parameter["left"] == 1.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("parameter.initial = { f = 1, lfet = 0 }", "'lfet'.*left"),
        ("parameter.initial = { f = 1 }", "lacks the parameter 'left'"),
        ("parameter.initial = {}", "table is empty"),
        ("parameter.initial = { f = true }", "parameter.initial: For 'f': Expected a finite"),
        ('parameter = { initial = 1, transform = { f = "lg" } }', "For 'f'.*'lg'.*log"),
        ('parameter = { initial = 1, space = "constant" }', "exclude each other"),
        ("parameter.initial = 1\nregularization.weight.f = -1", "For 'f'.*at least 0"),
    ],
)
def test_a_bad_table_is_refused(case, text, message):
    with pytest.raises(fi.InputError, match=message):
        fi.run(case(LINE + NAMED + text))


@pytest.mark.parametrize("initial", ["1.0", "{ a = 1.0 }"])
def test_a_constant_coefficient(case, tmp_path, initial):
    (tmp_path / "u.csv").write_text("x,u\n0.25,0.03125\n0.5,0.041666666667\n")  # x (1 - x) / 6
    keys = f'data.file = "u.csv"\nparameter = {{ space = "constant", initial = {initial} }}'
    assert fi.run(case(LINE + DIFFUSION + keys)).parameter == pytest.approx({"a": 3})


def test_a_coefficient_for_each_region(case):
    truth = {"background": 1, "stiff": 4, "soft": 0.5}
    keys = 'mesh = { file = "phantom.geo", parameters.size = 0.06 }\nparameter.initial = 1'
    changes = {"data.truth": truth, "parameter.space": "regions", "model.degree": 2}
    assert fi.run(case(DIFFUSION + keys), changes).parameter == pytest.approx(truth, rel=0.1)


def test_minimize_resumes_and_is_swept(case, tmp_path):
    path, out = case(LINE + HEATING), tmp_path / "out"
    assert not fi.run(path, {"solver.max_iterations": 1}, out=out).converged
    best = fi.run(path, out=out, resume=True)
    assert best.converged and best.objective == pytest.approx(9 * 72 / 37, rel=1e-5)
    assert (
        "Constraints" in (out / "report.html").read_text() and not (out / "checkpoint.npz").exists()
    )
    study = fi.sweep(path, {"model.options.mean": [1, 2]}, out=tmp_path / "study", figures=False)
    assert [*study.table["control.left"]] == pytest.approx([72 / 37, 144 / 37], rel=1e-5)


def test_minimize_checks_its_case(case):
    from mpi4py import MPI

    facts = load_case("topology", ["mesh.cells=[4, 4]"]).settings.check(MPI.COMM_WORLD)
    assert facts == {"unknowns": 25, "parameters": 25, "constraints": 1}
    with pytest.raises(fi.InputError, match="returned Model. Return a fem_inverse.Model, an obj"):
        fi.run(case(LINE + HEATING.replace(":heating", ":rod")))
