import tomllib

import numpy as np
import pytest
import tomli_w

from fem_inverse import InputError
from fem_inverse.cases.case import load_case
from fem_inverse.cases.copying import copy_case
from fem_inverse.cases.source import built_in_cases
from fem_inverse.cases.tasks.mesh import Mesh

PLATE = """# A plate at 20 °C
[model]
name = "elasticity"
plane = "stress"
poisson = 0.3

[mesh]
cells = [4, 8]

[boundary.top]
displacement = [0, "free"]

[data]
file = "images/u.csv"  # measured
columns = { ux = "u" }
noise = "sigma"
loss = "huber"
huber_width = 0.02

[parameter]
initial = 1
"""


@pytest.fixture
def plate(tmp_path):
    (tmp_path / "images").mkdir()
    (tmp_path / "images/u.csv").write_text("x,y,u\n0,0,1\n")
    (tmp_path / "plate.toml").write_text(PLATE, encoding="utf-8")
    return tmp_path / "plate.toml"


def written(case, *changes):
    return load_case(str(case), changes).settings.written()


@pytest.mark.parametrize("name", built_in_cases())
def test_a_built_in_case_survives_being_written_elsewhere(name, tmp_path):
    (tmp_path / "case.toml").write_text(tomli_w.dumps(written(name)))
    assert written(tmp_path / "case.toml") == written(name)
    assert written(name)["format"] == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends_do_not_matter(plate, encoding, newline):
    expected = written(plate)
    plate.write_bytes(PLATE.replace("\n", newline).encode(encoding))
    assert written(plate) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLATE.replace("0.3", "0,3").encode(), "(?s)line 5.*poisson = 0,3"),
        (PLATE.replace("initial", "inital").encode(), "Did you mean 'initial'"),
        (PLATE.replace("initial = 1", "").encode(), "parameter.initial: .*missing"),
        (PLATE.replace("0.3", "0.3\nlambda = 1").encode(), "'poisson' and 'lambda' exclude"),
        (b"format = 2\nnovelty = 1", "format 2.*Upgrade"),
        (b"# Nothing yet", "model: .*missing"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(plate, content, message):
    plate.write_bytes(content)
    with pytest.raises(InputError, match=message) as failure:
        written(plate)
    assert str(plate) in str(failure.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("regularisation.weight=1", "Did you mean 'regularization'"),
        ("solver.weight=1", r"belongs in \[regularization\]"),
        ("solver.task=identify", "belongs above the first table"),
        ("model.lamda=1", "Did you mean 'lambda'"),
        ("model.lam=1", "Unknown key 'lam'"),
        ("boundary.top.tracton=[0,0]", "Did you mean 'traction'"),
        ("task=identfy", "Did you mean 'identify'"),
        ("solver.method=LBFGS", "Did you mean 'lbfgs'"),
        ("regularization.weight=lcurve", "Did you mean 'l-curve'"),
        ("regularization.weight=-1", "at least 0"),
        ("regularization.weight=nan", "not nan"),
        ("model.poisson=nan", "finite number, not nan"),
        ("model.poisson=0.7", "at most 0.5"),
        ("parameter.initial=true", "not true"),
        ("parameter.lower=nan", "not nan"),
        ("solver.max_iterations=true", "whole number, not true"),
        ("solver.options.step=nan", "nan is not a value"),
        ("parameter.initial=sine(x)", "Did you mean 'sin'"),
        ("mesh.cells=[4,0]", "mesh.cells.1: Expected at least 1"),
        ("mesh.box=[[1,1],[0,0]]", "lowest corner"),
        ("mesh.file=absent.msh", "absent.msh does not exist"),
        ("model.source=1", "does not apply to the elasticity model"),
        ("boundary.left.value=0", "Use: displacement, traction"),
        ("model.python=model.py", "file.py:function"),
        ("data.seed=1", "data.seed and data.file|'file' and 'seed'"),
        ("model.name.x=1", "'model.name' is not a table"),
        ("mesh.cells.2=1", "list of 2"),
        ("weight", "Write table.key=VALUE"),
    ],
)
def test_a_bad_change_gets_its_cure(plate, change, message):
    with pytest.raises(InputError, match=message):
        written(plate, change)


@pytest.mark.parametrize(
    ("case", "change", "message"),
    [
        ("diffusion", "mesh.voxels=0", "--set mesh.voxels: Expected at least 1"),
        ("diffusion", "mesh.voxels=[1,0]", "--set mesh.voxels.1: Expected at least 1"),
        ("diffusion", "mesh.boundaries.a=0.5", "--set mesh.boundaries.a: Expected a whole"),
        ("diffusion", "boundary.float.value=true", "--set boundary.float.value: "),
        ("diffusion", "mesh.int=1", "--set mesh.int: Unknown key 'int'"),
        ("sensors", "design.prices=[1,-1]", "--set design.prices.1: Expected more than 0"),
        ("slit", "adapt.geometry=[1]", "--set adapt.geometry.0: Expected text"),
        ("semg", "data.channels=1", "--set data.channels: Expected text"),
        ("semg", "limb={axis=[0,1,0]}", "axis is for your own limb. Add mesh"),
        ("semg", "limb={snap=0.01}", "snap is for your own limb. Add mesh"),
    ],
)
def test_a_mistake_is_named_by_its_key(case, change, message):
    with pytest.raises(InputError, match=message):
        written(case, change)


def test_values_are_toml_or_else_text(plate):
    case = written(plate, "mesh.cells.0=7", "solver.method=lbfgs", "parameter.lower = x >= 0")
    assert case["mesh"]["cells"] == [7, 8]
    assert case["solver"] == {"method": "lbfgs"}
    assert case["parameter"]["lower"] == "x >= 0"


def test_a_change_drops_what_it_excludes(plate):
    case = written(
        plate,
        "model.lambda=5",
        "mesh.file=phantom.geo",
        "boundary.top.traction=[1, 0]",
        "data.truth=2",
        "data.loss=squared",
    )
    assert case["model"] == {"name": "elasticity", "plane": "stress", "lambda": 5}
    assert set(case["mesh"]) == {"file", "refine"}
    assert case["boundary"] == {"top": {"traction": [1, 0]}}
    assert case["data"] == {"truth": 2, "loss": "squared"}
    data = str(plate.parent / "images/u.csv")
    assert written("elastography", f"data.file={data}")["data"] == {"file": data, "noise": 0.005}


def test_paths_start_from_the_file_and_changes_from_the_working_folder(plate, monkeypatch):
    images = plate.parent / "images"
    (images / "own.py").touch()
    monkeypatch.chdir(images)
    for changes in [(), ("data.file=u.csv",), ('data={file="u.csv"}',)]:
        assert written("../plate.toml", *changes)["data"]["file"] == str(images / "u.csv")
    case = written(plate, "model.python=own.py:f")
    assert case["model"] == {"python": f"{images / 'own.py'}:f"}
    assert "boundary" not in case


def test_load_cases_inherit_and_draw_their_own_noise():
    changes = ["boundary.left.flux=3", "load_cases.1.source=x", "load_cases.1.data.noise=0.5"]
    first, second = load_case("diffusion", changes).settings.experiments()
    assert first.boundary["left"].written() == {"value": 0}
    assert list(second.boundary) == ["left", "bottom", "top"]
    assert (first.model.source, first.data.noise, first.data.seed) == (None, 0.001, 0)
    assert (second.model.source, second.data.noise, second.data.seed) == ("x", 0.5, 1)


def test_simulated_data_cannot_give_their_own_boundary_values():
    with pytest.raises(InputError, match="boundary.top takes its values"):
        written("elastography", "boundary.top.displacement=data")


def test_the_default_mesh_has_square_cells_around_the_data():
    mesh = Mesh().around(np.array([[1.0, 2.0], [2.0, 0.0], [1.5, 4.0]]))
    assert (mesh.box, mesh.cells) == ([[1, 0], [2, 4]], [16, 64])


def test_a_copy_stands_alone_and_overwrites_nothing(plate):
    folder = plate.parent / "copy"
    case, data = copy_case(load_case(str(plate)), folder)
    assert case.read_text(encoding="utf-8") == PLATE.replace("images/", "")
    assert data.read_text() == "x,y,u\n0,0,1\n"
    case.unlink()
    data.write_text("mine")
    with pytest.raises(InputError, match="u.csv exists"):
        copy_case(load_case(str(plate)), folder)
    assert data.read_text() == "mine" and not case.exists()


def test_a_copy_keeps_files_of_one_name_apart(plate):
    (plate.parent / "u.csv").write_text("second")
    plate.write_text(PLATE + '[[load_cases]]\n[[load_cases]]\ndata.file = "u.csv"', "utf-8")
    case, *_ = copy_case(load_case(str(plate)), plate.parent / "copy")
    copied = tomllib.loads(case.read_text(encoding="utf-8"))
    assert (case.parent / copied["data"]["file"]).read_text().startswith("x,y")
    assert (case.parent / copied["load_cases"][1]["data"]["file"]).read_text() == "second"


@pytest.mark.parametrize(
    "pattern", ["trials/*.csv", "trials\\*.csv", "trials/**/*.csv", "~/trials/*"]
)
def test_a_copy_lists_the_files_of_a_pattern(tmp_path, monkeypatch, pattern):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "trials").mkdir()
    for name in "9.csv", "10.csv":
        (tmp_path / "trials" / name).touch()
    (tmp_path / "case.toml").write_text(
        f"task = 'sensorimotor'\nmodel.name = 'planar-reach'\ndata.files = '{pattern}'"
    )
    case, *files = copy_case(load_case("~/case.toml"), tmp_path / "copy")
    assert [file.name for file in files] == ["9.csv", "10.csv"]
    assert written(case)["data"]["files"] == [*map(str, files)]
