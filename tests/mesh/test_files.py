from pathlib import Path

import gmsh
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from fem_inverse.errors import InputError, SetupError
from fem_inverse.fem.spaces import bounding_box
from fem_inverse.mesh.files import find_mesh, read_mesh
from fem_inverse.parallel import on_root

from dolfinx import fem  # isort: skip

WORLD = MPI.COMM_WORLD

# Two unit squares side by side, at z = 3.
PLATE = """
DefineConstant[height = 1];
h = 0.5;
For i In {0:2}
  Point(1 + i) = {i, 0, 3, h}; Point(4 + i) = {i, height, 3, h}; Line(5 + i) = {1 + i, 4 + i};
EndFor
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 5}; Line(4) = {5, 6};
Curve Loop(1) = {1, 6, -3, -5}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 7, -4, -6}; Plane Surface(2) = {2};
"""
EDGES = """
Physical Curve("wall") = {1:5, 7}; Physical Curve("côté bas") = {1, 2};
Physical Curve("cut") = {6}; Physical Curve(42) = {-7};
"""
FACES = 'Physical Surface("body") = {1, 2}; Physical Surface("west") = {1};\n'
QUADRILATERALS = "Transfinite Surface{:}; Recombine Surface{:};\n"
CUBE = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 3};\n'
HEXAHEDRA = "Transfinite Curve{:} = 3;" + QUADRILATERALS + "Transfinite Volume{:};\n"
DISC = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; MeshSize{:} = 0.5;\n'

# As converters write it: one elementary tag for all, gaps in the numbers, and an orphan node.
CONVERTED = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "floor"
1 2 "côté"
2 1 "lower"
$EndPhysicalNames
$Nodes
5
10 0 0 0
70 9 9 9
20 2 0 0
35 2 1 0
31 0 3 0
$EndNodes
$Elements
4
1 1 2 1 0 10 20
2 1 2 2 0 20 35
7 2 2 1 0 10 20 35
9 2 2 0 0 10 35 31
$EndElements
"""


@pytest.fixture
def write(tmp_path):
    """Write a file on rank 0. With a format, mesh the script and save the mesh instead."""
    folder = WORLD.bcast(tmp_path) / "größe 1"

    def on_rank_0(name, text, version, binary):
        folder.mkdir(exist_ok=True)
        source = folder / ("source.geo" if version else name)
        source.write_bytes(text.encode() if isinstance(text, str) else text)
        if version:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(source))
            gmsh.model.mesh.generate(3)
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(folder / name))
            gmsh.finalize()

    def write(name, text, version=None, binary=False):
        on_root(WORLD, lambda: on_rank_0(name, text, version, binary))
        return folder / name

    return write


def size(measure):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(1 * measure)))


def count(domain):
    return domain.mesh.topology.index_map(domain.dim).size_global


def check_plate(domain, height=1):
    np.testing.assert_allclose(bounding_box(domain.mesh), [[0, 0], [2, height]], atol=1e-12)
    assert size(domain.dx()) == pytest.approx(2 * height)
    assert size(domain.ds("wall", "côté bas")) == pytest.approx(4 + 2 * height)
    assert size(domain.ds("côté bas")) == pytest.approx(2)
    assert size(domain.ds(42)) == pytest.approx(height)
    assert size(domain.dS("cut")) == pytest.approx(height)


@pytest.mark.parallel([1, 2])
def test_overlapping_groups_in_every_format(write):
    for version, binary, refine in [
        (2.2, False, 1),
        (2.2, True, 0),
        (4.1, False, 0),
        (4.1, True, 1),
    ]:
        file = write("plate.msh", PLATE + EDGES + FACES + QUADRILATERALS, version, binary)
        domain = read_mesh(file, refine=refine)
        check_plate(domain)
        assert count(domain) == 8 * 4**refine
        assert size(domain.dx("west")) == pytest.approx(1)
        assert size(domain.dx("body", "west")) == pytest.approx(2)


@pytest.mark.parallel([1, 2])
def test_converted_file_as_saved_on_windows(write):
    write("converted.msh.opt", "not a script")
    domain = read_mesh(write("converted.msh", "\ufeff" + CONVERTED.replace("\n", "\r\n")))
    assert list(domain.boundaries) == ["floor", "côté", "all"]
    assert bounding_box(domain.mesh).tolist() == [[0, 0], [2, 3]]
    measures = [domain.dx(), domain.dx("lower"), domain.ds("floor"), domain.ds("côté")]
    assert [size(measure) for measure in measures] == pytest.approx([4, 1, 2, 1])


@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_script_with_groups_on_boundaries_only(write, mark):
    write("shape.geo", PLATE)
    write("plate.geo.opt", "not a script")
    file = write("plate.geo", mark + 'Include "shape.geo";' + EDGES)
    check_plate(read_mesh(file, parameters={"height": 2}), height=2)


def test_script_keeps_only_cells_in_groups_and_the_meaning_of_all(write, caplog):
    groups = 'Physical Surface(1) = {1}; Physical Curve("all", 8) = {1}; Physical Curve(9) = {7};'
    domain = read_mesh(write("half.geo", PLATE + groups + "\n"))
    assert list(domain.boundaries) == ["8", "all"]
    assert [size(domain.dx()), size(domain.ds("all"))] == pytest.approx([1, 4])
    assert "'9' is left out" in caplog.text


@pytest.mark.parallel([1, 2])
def test_solids_without_groups_get_the_sides_of_their_box(write):
    for cells, version in [("MeshSize{:} = 2;", 2.2), (HEXAHEDRA + "Mesh.ElementOrder = 2;", 4.1)]:
        domain = read_mesh(write("cube.msh", CUBE + cells + "\n", version), refine=1)
        measures = [domain.dx(), domain.ds("left"), domain.ds("back"), domain.ds("top")]
        assert [size(measure) for measure in measures] == pytest.approx([6, 6, 3, 2])


@pytest.mark.parametrize(
    "cells", ["", "Mesh.SubdivisionAlgorithm = 1; Mesh.SecondOrderIncomplete = 1;"]
)
def test_curved_cells_keep_their_shape_under_refinement(write, cells):
    file = write("disc.msh", DISC + cells + "Mesh.ElementOrder = 2;\n", 4.1)
    coarse, fine = read_mesh(file), read_mesh(file, refine=2)
    assert size(coarse.dx()) == pytest.approx(np.pi, rel=2e-4)  # straight cells miss by 1 to 4%
    assert size(fine.dx()) == pytest.approx(size(coarse.dx()), rel=1e-12)
    assert count(fine) == 16 * count(coarse)


@pytest.mark.parametrize("quadrilaterals", [0, 1])
def test_phantom(quadrilaterals):
    parameters = {"size": 0.1, "order": 2, "quadrilaterals": quadrilaterals, "soft_radius": 0.2}
    domain = read_mesh("phantom.geo", parameters=parameters, refine=1)
    assert domain.mesh.topology.cell_name() == ["triangle", "quadrilateral"][quadrilaterals]
    assert size(domain.dx("stiff")) == pytest.approx(np.pi * 0.12**2, rel=1e-4)
    assert size(domain.dx("soft")) == pytest.approx(np.pi * 0.2**2, rel=1e-4)
    assert size(domain.dx("background", "stiff", "soft")) == pytest.approx(1)
    check_sides(domain, [("left", "right"), ("bottom", "top")])


def test_phantom_in_3d():
    domain = read_mesh("phantom3d.geo", parameters={"order": 2})
    assert size(domain.dx("inclusion")) == pytest.approx(4 / 3 * np.pi * 0.2**3, rel=2e-3)
    assert size(domain.ds()) == pytest.approx(6)  # the sphere is joined to the background
    check_sides(domain, [("left", "right"), ("front", "back"), ("bottom", "top")])


def check_sides(domain, sides):
    x = ufl.SpatialCoordinate(domain.mesh)
    forms = [(1 + x[i]) * domain.ds(name) for i, pair in enumerate(sides) for name in pair]
    values = [fem.assemble_scalar(form) for form in fem.form(forms)]
    assert values == pytest.approx([1, 2] * len(sides))


def test_own_file_comes_before_a_shipped_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert find_mesh("phantom.geo").is_absolute()
    with pytest.raises(InputError, match="does not exist"):
        find_mesh("./phantom.geo")
    Path("phantom.geo").touch()
    assert find_mesh("phantom.geo") == Path("phantom.geo")


@pytest.mark.parallel([1, 2])
def test_bad_files_are_refused_by_name_on_every_rank(write):
    crowded = CONVERTED.replace("70 9 9 9", "70 0 9 0").replace(
        "1 1 2 1 0 10 20", "1 2 2 0 0 10 35 70"
    )
    for file, cause in [
        (Path("absent.msh"), "does not exist"),
        (write("script.msh", PLATE), "neither a gmsh mesh"),
        (write("short.msh", CONVERTED[:-30]), "truncated"),
        (write("damaged.msh", CONVERTED.replace("35 31", "35 99")), "gmsh"),
        (write("flat.msh", CONVERTED.replace("31 0 3 0", "31 4 2 0")), "degenerate cells: 1"),
        (write("bent.msh", CONVERTED.replace("31 0 3 0", "31 0 3 1")), "surface in 3D"),
        (write("crowded.msh", crowded), "overlap"),
        (write("latin.msh", CONVERTED.encode("latin-1")), "not UTF-8"),
        (write("edges.msh", PLATE + EDGES, 2.2), "only boundary elements"),
        (write("face.msh", CUBE + "Physical Surface(1) = {5};\n", 4.1), "only boundary elements"),
        (write("typo.geo", "h = 1;\nPoint(1) = {0, 0;\n"), "line 2"),
        (write("exit.geo", PLATE + "Exit;\n"), "stopped without a mesh"),
        (write("mixed.geo", PLATE + "Recombine Surface{1};\n"), "mixed cell types .triangle"),
    ]:
        with pytest.raises(InputError, match=f"{file.name}.*{cause}"):
            read_mesh(file)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"heigth": 2}}, "plate.geo.*Did you mean 'height'"),
        ({"parameters": {"h": 2}}, "assigns 'h' itself"),
        ({"parameters": {"height": "tall"}}, "finite number"),
        ({"refine": -1}, "refine must be a whole number of at least 0"),
        ({"regions": ["west"]}, "each region its tags in a mapping"),
        ({"refine": 30}, "exceed 50,000,000 cells"),
    ],
)
def test_bad_options_are_refused(write, options, message):
    with pytest.raises(InputError, match=message):
        read_mesh(write("plate.geo", PLATE), **options)


def test_phantom_refuses_discs_that_touch():
    with pytest.raises(InputError, match="must touch neither"):
        read_mesh("phantom.geo", parameters={"soft_radius": 0.5})


@pytest.mark.parametrize(
    ("stand_in", "error", "message"),
    [
        ("import ctypes; ctypes.CDLL('libAbsent.so.1')", SetupError, "libAbsent.*apt-get install"),
        ("import os; os._exit(139)", InputError, "phantom.geo.*exit status 139"),
    ],
)
def test_broken_gmsh_is_reported(tmp_path, monkeypatch, stand_in, error, message):
    (tmp_path / "gmsh.py").write_text(stand_in)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(error, match=message):
        read_mesh("phantom.geo")


def test_last_statement_counts_without_a_final_newline(write):
    check_plate(read_mesh(write("plate.geo", PLATE + EDGES.rstrip())))
