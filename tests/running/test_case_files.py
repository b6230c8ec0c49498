"""A case's answer depends only on its files."""

import json
import shutil
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

import fem_inverse as fi
from fem_inverse.cases.case import load_case
from fem_inverse.cases.copying import copy_case

READ = "SOURCE = float(open(__file__.replace('model.py', 'load.txt')).read())"
BELOW = "import sys, os; sys.path.insert(0, os.path.dirname(__file__) + '/lib')\n"
WAYS = {
    "module": ("from loads import SOURCE", "pass", "loads.py", {}),
    "late import": ("", "from loads import SOURCE", "loads.py", {}),
    "chain": ("from a import SOURCE", "pass", "b.py", {"a.py": "from b import *"}),
    "package": ("from lab.loads import SOURCE", "pass", "lab/loads.py", {"lab/__init__.py": ""}),
    "bare folder": ("from lab.loads import SOURCE", "pass", "lab/loads.py", {}),
    "added path": (BELOW + "from loads import SOURCE", "pass", "lib/loads.py", {}),
    "opened file": (READ, "pass", "load.txt", {}),
}
PLATE = """
model = { name = "diffusion", source = 1 }
mesh.file = "plate.geo"
boundary.all.value = 0
data = { truth = "1 + x", points = [5, 5], noise = 1e-4 }
parameter.initial = 1.0
regularization.weight = 1e-6
"""


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr("fem_inverse.results.base._drawn", lambda pictures: [])


@pytest.fixture(params=WAYS)
def loaded(request, study):
    head, body, file, others = WAYS[request.param]
    prefix = "SOURCE = " if file.endswith(".py") else ""

    def write(source, name="study"):
        return study(head, body, {**others, file: f"{prefix}{source}"}, name)

    write.file = file
    return write


def coefficient(result):
    return result.parameter.x.array.mean()


def test_each_case_has_its_own_helpers_and_leaves_none(loaded):
    path = sys.path.copy()
    for source, name in (1, "first"), (3, "second"), (5, "first"):
        assert coefficient(fi.run(loaded(source, name))) == pytest.approx(2 * source, rel=1e-2)
    assert sys.path == path and not {"loads", "lab", "a", "b"} & set(sys.modules)


def test_the_callers_module_of_the_same_name_is_neither_used_nor_lost(study, monkeypatch):
    mine = types.ModuleType("loads")
    mine.SOURCE = 7
    monkeypatch.setitem(sys.modules, "loads", mine)
    case = study("from loads import SOURCE", files={"loads.py": "SOURCE = 2"})
    assert coefficient(fi.run(case)) == pytest.approx(4, rel=1e-2)
    assert sys.modules["loads"] is mine


@pytest.mark.parametrize("iterations", [1, 50])
def test_resume_refuses_a_changed_helper_but_not_a_moved_study(loaded, tmp_path, iterations):
    changes = {"solver.max_iterations": iterations}
    first = fi.run(loaded(1), changes, out=tmp_path / "study" / "out")
    assert first.converged == (iterations > 1)
    moved = shutil.copytree(tmp_path / "study", tmp_path / "moved")
    with pytest.raises(fi.InputError, match=f"used {loaded.file}, which has changed"):
        fi.run(loaded(3), out=tmp_path / "study" / "out", resume=True)
    assert fi.run(moved / "case.toml", out=moved / "out", resume=True).converged
    with pytest.raises(fi.InputError, match="has changed"):
        fi.run(loaded(3, "moved"), out=moved / "out", resume=True)


def test_a_file_that_the_model_writes_is_no_input(study, tmp_path):
    case = study(body="open(__file__ + '.log', 'a+').write('called')")
    fi.run(case, out=tmp_path / "out")
    fi.run(case)
    assert fi.run(case, out=tmp_path / "out", resume=True).converged


def test_a_sweep_does_not_mix_old_and_new_helpers(study, tmp_path):
    def sweep(source):
        case = study("from loads import SOURCE", files={"loads.py": f"SOURCE = {source}"})
        vary = {"regularization.weight": [1e-8, 1e-7]}
        return fi.sweep(case, vary, out=tmp_path / "out", resume=True)

    assert sweep(1).converged and sweep(1).converged
    with pytest.raises(fi.InputError, match="loads.py, which has changed"):
        sweep(3)


def plate(study, width):
    script = """SetFactory("OpenCASCADE"); Include "parts/shape.geo"; // Include "none.geo";
    Mesh.MeshSizeMin = 0.4; Mesh.MeshSizeMax = 0.4;"""
    shape = 'Include "../sizes.geo";\nRectangle(1) = {0, 0, 0, width, 1};'
    files = {"plate.geo": script, "parts/shape.geo": shape, "sizes.geo": f"width = {width};"}
    return study(files={k: v + "\n" for k, v in files.items()} | {"case.toml": PLATE})


def test_resume_refuses_a_changed_include(study, tmp_path):
    for _ in range(2):
        assert fi.run(plate(study, 1), out=tmp_path / "out", resume=True).converged
    with pytest.raises(fi.InputError, match="sizes.geo, which has changed"):
        fi.run(plate(study, 2), out=tmp_path / "out", resume=True)


def test_a_copy_runs_without_its_original(study, tmp_path):
    helpers = {"a.py": "from lab.b import SOURCE", "lab/b.py": "SOURCE = 3", "unused.py": ""}
    for name, make in ("rod", lambda: study("from a import *", files=helpers)), ("plate", None):
        case = make() if make else plate(study, 2)
        expected = fi.run(case).objective
        copy = copy_case(load_case(str(case)), tmp_path / name)[0]
        shutil.rmtree(case.parent)
        assert fi.run(copy).objective == expected
    assert not (tmp_path / "rod" / "unused.py").exists()


def test_two_ranks_note_the_helpers_too(study, command, tmp_path):
    case = study("from loads import SOURCE", files={"loads.py": "SOURCE = 1"})
    command("run", case, "--out", "out", ranks=2).finish()
    line = (tmp_path / "out" / "case.toml").read_text().splitlines()[1]
    assert "loads.py" in json.loads(line.removeprefix("# inputs: "))
    case.with_name("loads.py").write_text("SOURCE = 3")
    errors = command("run", case, "--out", "out", "--resume", ranks=2).finish(2)[1]
    assert errors.count("loads.py, which has changed") == 1


HERE = """import importlib.util as iu, numpy as np, pathlib
HERE = pathlib.Path(__file__).parent
"""
BY_LOCATION = """spec = iu.spec_from_file_location("s", HERE / "s.py")
s = iu.module_from_spec(spec); spec.loader.exec_module(s); SOURCE = s.S"""
IN_A_THREAD = """from concurrent.futures import ThreadPoolExecutor
SOURCE = float(ThreadPoolExecutor(1).submit(np.loadtxt, HERE / "s.txt").result())"""
SUMMED = "import glob, os; SOURCE = sum(float(np.loadtxt(HERE / 'loads' / p)) for p in {})"
SEARCHES = (
    "(HERE / 'loads').glob('*.txt')",
    "glob.glob(f'{HERE}/loads/*')",
    "os.listdir(HERE / 'loads')",
)


@pytest.mark.parametrize(
    ("head", "files", "changed"),
    [
        (BY_LOCATION, {"s.py": "S = 1"}, {"s.py": "S = 2.5"}),
        (IN_A_THREAD, {"s.txt": "1"}, {"s.txt": "2"}),
        ("SOURCE = float((HERE / 's').open('r+').read())", {"s": "1"}, {"s": "2"}),
        *((SUMMED.format(s), {"loads/a.txt": "1"}, {"loads/b.txt": "2"}) for s in SEARCHES),
    ],
    ids=["by location", "thread", "r+", "Path.glob", "glob", "listdir"],
)
def test_resume_knows_files_however_they_are_read(study, tmp_path, head, files, changed):
    case = study(HERE + head, files=files)
    fi.run(case)  # leaves bytecode
    for _ in range(2):
        assert fi.run(case, out=tmp_path / "out", resume=True).converged
    with pytest.raises(fi.InputError, match="has changed"):
        fi.run(study(HERE + head, files=changed), out=tmp_path / "out", resume=True)


@pytest.mark.parametrize(
    ("head", "files"),
    [
        (
            "import sys; sys.path.insert(0, str(HERE.parent / 'common')); from s import SOURCE",
            {"../common/s.py": "SOURCE = 3"},
        ),
        (SUMMED.format(SEARCHES[0]), {"loads/a.txt": "1", "loads/b.txt": "2"}),
        (
            "import importlib.resources as r, lab; SOURCE = int(r.read_text(lab, 's.txt'))",
            {"lab/__init__.py": "", "lab/s.txt": "3"},
        ),
    ],
    ids=["beside", "pattern", "package"],
)
def test_a_copy_has_the_files_of_other_folders(study, tmp_path, head, files):
    case = study(HERE + head, files=files, name="old/study")
    copy = copy_case(load_case(str(case)), tmp_path / "copy")[0]
    shutil.rmtree(tmp_path / "old")
    assert fi.run(copy).parameter.x.array.mean() == pytest.approx(6, rel=0.02)


def test_a_copy_has_the_files_of_the_options(study, tmp_path):
    case = study(files={"s.txt": "3"})
    case.write_text(case.read_text() + 'model.options.table = "s.txt"')
    assert tmp_path / "copy" / "s.txt" in copy_case(load_case(str(case)), tmp_path / "copy")


def test_cases_in_threads_keep_their_helpers(study):
    head = "import time; time.sleep(0.05); from s import SOURCE"
    cases = [study(head, files={"s.py": f"SOURCE = {s}"}, name=f"s{s}") for s in (1, 3)]
    with ThreadPoolExecutor(2) as threads:
        found = [result.parameter.x.array.mean() for result in threads.map(fi.run, 2 * cases)]
    assert found == pytest.approx([2, 6, 2, 6], rel=0.02)


def test_a_users_option_is_no_limit_whatever_its_name(study, tmp_path):
    case = study(body="SOURCE = max_iterations")
    model = case.with_name("model.py")
    model.write_text(model.read_text().replace("rod(domain)", "rod(domain, max_iterations)"))

    def run(value):
        changes = {"model.options.max_iterations": value}
        return fi.run(case, changes, out=tmp_path / "out", resume=True)

    assert coefficient(run(1)) == pytest.approx(2, rel=1e-2) and run(1).converged
    with pytest.raises(fi.InputError, match="another case"):
        run(5)


@pytest.mark.parametrize(
    ("change", "solver", "options"),
    [
        ("solver.linear=auto", "auto", {"snes_max_it": 77}),
        ("solver.petsc.ksp_rtol=1e-9", "direct", {"snes_max_it": 77, "ksp_rtol": 1e-9}),
        ("solver.petsc.-snes_max_it=5", "direct", {"snes_max_it": 5}),
    ],
)
def test_a_model_keeps_the_solver_settings_that_its_case_leaves(study, change, solver, options):
    model = fi.diffusion(fi.box([[0], [1]], 4), source=1, values={"all": 0})
    model.configure(solver="direct", petsc_options={"snes_max_it": 77})
    load_case(str(study()), [change]).settings.solver.configure(model)
    assert (model.solver, model.petsc_options) == (solver, options)
