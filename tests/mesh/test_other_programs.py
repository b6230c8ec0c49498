"""Meshes from Abaqus, VTK and Exodus, and from masks."""

import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy.io import netcdf_file

import fem_inverse as fi
from fem_inverse import InputError
from fem_inverse.fem.spaces import bounding_box

COMM = MPI.COMM_WORLD
FILES = Path(__file__).parents[1] / "io" / "exports"
REAL = Path(os.environ.get("FEM_INVERSE_DATA", "")) / "formats"
CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1.0]]
)
EDGES = [
    [0, 1],
    [1, 2],
    [2, 3],
    [3, 0],
    [4, 5],
    [5, 6],
    [6, 7],
    [7, 4],
    [0, 4],
    [1, 5],
    [2, 6],
    [3, 7],
]


def centres(domain, dim, entities):
    """The sorted midpoints of some cells or facets, from all ranks."""
    from dolfinx.mesh import compute_midpoints

    owned = entities[entities < domain.mesh.topology.index_map(dim).size_local]
    own = compute_midpoints(domain.mesh, dim, owned)[:, : domain.mesh.geometry.dim]
    return sorted(np.vstack(COMM.allgather(own)).round(9).tolist())


def regions(domain):
    return {name: centres(domain, domain.dim, domain.cells(name)) for name in domain.regions}


def boundaries(domain):
    names = [name for name in domain.boundaries if name != "all"]
    return {name: centres(domain, domain.dim - 1, domain.facets(name)) for name in names}


def size(domain):
    one = fem.Constant(domain.mesh, 1.0)
    return COMM.allreduce(fem.assemble_scalar(fem.form(one * ufl.dx(domain.mesh))))


@pytest.fixture
def saved(tmp_path):
    def save(name, content):
        path = COMM.bcast(tmp_path / name)
        if COMM.rank == 0:
            path.write_text(content) if isinstance(content, str) else content(path)
        return path

    return save


def nodes(x):
    return "*Node\n" + "".join(f"{k}, {', '.join(map(str, own))}\n" for k, own in enumerate(x, 1))


@pytest.mark.parallel([1, 2])
def test_the_plate_in_three_formats():
    stiff, left = [[15, 5], [15, 15]], [[0, 5], [0, 15]]
    for name, inner, outer, side in ("xdmf", "2", "1", "5"), ("inp", "Stiff", "Matrix", "Fixed"):
        domain = fi.read_mesh(FILES / f"plate.{name}")
        assert (regions(domain)[inner], len(regions(domain)[outer])) == (stiff, 4)
        assert boundaries(domain) == {side: left}
    domain = fi.read_mesh(FILES / "plate.vtu", scale=0.1, refine=1)
    assert [*boundaries(domain)] == ["left", "right", "bottom", "top"]
    assert size(domain) == pytest.approx(6)


@pytest.mark.parallel([1, 2])
def test_an_assembly_as_cae_writes_it(saved):
    saved("nodes.inc", nodes([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0]]))
    text = """*Heading
*Part, name=Unused
*Node
1, 9., 9.
*End Part
*PART, NAME=Plate
*Include, input=nodes.inc
** A comment
*Element, type=CPS4R
10, 1, 2, 3, 4
*Element,
 type=CPS3
20, 2, 5, 3
*Nset, nset=Tip
2, 3, 5
*Elset, elset=Tip
20,
*Elset, elset=_PickedSet2, internal
10
*Solid Section, elset=_PickedSet2, material=Steel
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Nset, nset="Held edge", instance=Plate-1
1, 4
*Elset, elset="Held edge", instance=Plate-1
10
*Nset, nset=Corner, instance=Plate-1
5
*Elset, elset=_Load_S2, internal, instance=Plate-1
20
*Surface, type=ELEMENT, name=Load
_Load_S2, S2
Plate-1.10, S3
*End Assembly
"""
    domain = fi.read_mesh(saved("a.inp", text))
    assert boundaries(domain) == {"Held edge": [[9.5, 0]], "Load": [[9, 0.5], [9.5, 1.5]]}
    assert {name: len(own) for name, own in regions(domain).items()} == {"Tip": 1, "Steel": 2}
    assert size(domain) == pytest.approx(1.5)


def test_serendipity_cells_keep_their_curved_shape(saved):
    x = np.vstack([CUBE, CUBE[EDGES].mean(axis=1)])
    x[:, 2] *= 1 + x[:, 0] ** 2
    element = "*Element, type=C3D20R, elset=All\n1, " + ", ".join(map(str, range(1, 16)))
    text = nodes(x) + element + ",\n16, 17, 18, 19, 20\n*Surface, name=Right\nAll, S4\n"
    domain = fi.read_mesh(saved("a.inp", text + "*Nset, nset=Base\n1, 2, 3, 4, 9, 10, 11, 12\n"))
    assert size(domain) == pytest.approx(4 / 3)
    assert boundaries(domain) == {"Base": [[0.5, 0.5, 0]], "Right": [[1, 0.5, 1]]}


def test_the_sides_of_abaqus_are_numbered_as_in_its_manual(saved):
    tetrahedron = [[1, 1, 0], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
    hexahedron = [[1, 1, 0], [1, 1, 2], [1, 0, 1], [2, 1, 1], [1, 2, 1], [0, 1, 1]]
    for x, expected in (3 * CUBE[[0, 1, 3, 4]], tetrahedron), (2 * CUBE, hexahedron):
        text = (
            nodes(x)
            + f"*Element, type=C3D{len(x)}\n1, "
            + ", ".join(map(str, range(1, len(x) + 1)))
        )
        text += "".join(f"\n*Surface, name=s{k}\n1, S{k}" for k in range(1, len(expected) + 1))
        assert [
            own[0] for own in boundaries(fi.read_mesh(saved("a.inp", text))).values()
        ] == expected


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nodes(CUBE) + "*Element, type=C3D6\n1, 1, 2, 3, 5, 6, 7\n", "C3D6 are not read"),
        (nodes(CUBE) + "*Element, type=C3D4\n1, 1, 2, 3, 9\n", "line 10.*node 9 does not exist"),
        (nodes(CUBE) + "*Element, type=C3D4\n1, 1, 2, 3\n", "not all have 4 nodes"),
        ("*Node\n1, 0, a\n", "line 1.*damaged"),
        ("*Part, name=a\n" + nodes(CUBE), "cut short"),
        ("*Include, input=a.inp\n", "without end"),
        ("*Include, input=b.inp\n", "b.inp does not exist"),
        (nodes(CUBE[:4]) + "*Element, type=CPS4\n1, 1, 2, 3, 4\n2, 1, 2, 3, 4\n", "listed twice"),
        (nodes(CUBE) + "*Elcopy, old set=a\n", "ELCOPY"),
        (
            nodes(CUBE) + "*Element, type=CPS6\n1, 1, 2, 3, 5, 6, 7\n2, 1, 3, 4, 8, 5, 6\n",
            "between them",
        ),
        (nodes(CUBE) + "*Ngen\n1, 8\n", "NGEN"),
        ("x,y\n1,2\n", "no input file of Abaqus"),
    ],
    ids=range(12),
)
def test_bad_input_files_are_explained(saved, text, message):
    with pytest.raises(InputError, match=message):
        fi.read_mesh(saved("a.inp", text))


@pytest.mark.parallel([1, 2])
def test_tags_of_a_vtu_file(saved):
    cells = {pyvista.CellType.LINE: [[0, 1]], pyvista.CellType.TRIANGLE: [[0, 1, 2], [0, 2, 3]]}
    grid = pyvista.UnstructuredGrid(
        {kind: np.array(own) for kind, own in cells.items()}, 3 * CUBE[:4]
    )
    grid.cell_data.update({"material": np.array([7, 1, 2]), "stress": np.array([0.1, 0.2, 0.3])})
    grid.point_data["top"] = np.array([0, 0, 1, 1])
    domain = fi.read_mesh(saved("a.vtu", grid.save), regions={"soft": 2})
    assert regions(domain) == {"soft": [[1, 2]], "1": [[2, 1]]}
    assert boundaries(domain) == {"7": [[1.5, 0]], "top": [[1.5, 3]]}
    wedge = pyvista.UnstructuredGrid({13: np.array([[0, 1, 3, 4, 5, 7]])}, CUBE)
    with pytest.raises(InputError, match="type wedge"):
        fi.read_mesh(saved("b.vtu", wedge.save))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_pieces_of_a_parallel_file_are_joined(tmp_path, degree):
    from dolfinx.io import VTKFile

    path, cube = COMM.bcast(tmp_path / "a.pvd"), fi.box([[0, 0, 0], [1, 1, 1]], 3)
    with VTKFile(COMM, path, "w") as file:
        file.write_function(fem.Function(fem.functionspace(cube.mesh, ("P", degree))))
    COMM.Barrier()
    assert boundaries(fi.read_mesh(path)) == boundaries(cube)
    assert len(fi.read_points(path).points) == (3 * degree + 1) ** 3


@pytest.mark.parallel([1, 2])
def test_cells_with_their_own_middle_nodes_are_refused_unless_those_are_replaced(saved):
    x = np.array([[0, 0], [2, 0], [0, 2], [2, 2], [1, 0], [1, 1], [0, 1], [2, 1], [1, 2], [1, 1]])

    def square(middle):
        cells = [[0, 1, 2, 4, 5, 6], [1, 3, 2, 7, 8, middle]]
        rows = [" ".join(map(str, np.ravel(each))) for each in (cells, x)]
        text = f"""<Xdmf Version="3.0"><Domain><Grid Name="square">
        <Topology TopologyType="Triangle_6" NumberOfElements="2">
        <DataItem Dimensions="2 6" NumberType="Int" Format="XML">{rows[0]}</DataItem></Topology>
        <Geometry GeometryType="XY"><DataItem Dimensions="10 2" Format="XML">{rows[1]}</DataItem>
        </Geometry></Grid></Domain></Xdmf>"""
        return saved(f"{middle}.xdmf", text)

    shared, apart = square(5), square(9)
    text = nodes(x) + "*Element, type=CPS6\n1, 1, 2, 3, 5, 6, 7\n2, 2, 4, 3, 8, 9, 10\n"
    for path in apart, saved("apart.inp", text):
        with pytest.raises(InputError, match="share their corners but not the nodes between"):
            fi.read_mesh(path)
    for path, options, count in (
        (shared, {}, 9),
        (apart, {"straight": True}, 4),
        (apart, {"refine": 1}, 25),
    ):
        assert fi.read_mesh(path, **options).mesh.geometry.index_map().size_global == count


def test_nodes_of_a_hexahedron_in_any_order_and_nodes_in_none(saved, caplog):
    inner = np.vstack([np.full(3, 0.5), 0.5 + np.eye(3) / 2, 0.5 - np.eye(3) / 2])
    inner[1, 0] += 0.09
    text = nodes(np.vstack([CUBE, CUBE[EDGES].mean(axis=1), inner, CUBE + 5]))
    text += "*Element, type=C3D27\n1, " + ", ".join(map(str, range(1, 28)))
    assert size(fi.read_mesh(saved("a.inp", text))) == pytest.approx(1 + 0.09 * 4 / 9)
    assert "8 of its 35 nodes belong to no cell" in caplog.text


def write_exodus(path):
    """Two unit squares in two blocks, with results at two times."""
    x, y = np.array([0, 1, 2, 0, 1, 2.0]) + 1e-9, np.array([0, 0, 0, 1, 1, 1.0])
    with netcdf_file(path, "w", version=2) as file:
        file.api_version = file.version = np.float32(6.02)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, b"a"
        sizes = {
            "time_step": None,
            "len_string": 33,
            "len_line": 81,
            "len_name": 33,
            "four": 4,
            "num_dim": 2,
        }
        sizes |= {
            "num_nodes": 6,
            "num_elem": 2,
            "num_el_blk": 2,
            "num_side_sets": 1,
            "num_node_sets": 1,
        }
        sizes |= {"num_side_ss1": 1, "num_nod_ns1": 2, "num_nod_var": 2}
        for k in 1, 2:
            sizes |= {f"num_el_in_blk{k}": 1, f"num_nod_per_el{k}": 4}
        for name, count in sizes.items():
            file.createDimension(name, count)

        def add(name, kind, dimensions, values):
            variable = file.createVariable(name, kind, dimensions.split())
            variable[:] = (
                [np.frombuffer(v.ljust(33, b"\0"), "S1") for v in values] if kind == "c" else values
            )
            return variable

        add("time_whole", "d", "time_step", [0, 0.5])
        add("coordx", "d", "num_nodes", x)
        add("coordy", "d", "num_nodes", y)
        for prefix, count, numbers, names in [
            ("eb", "num_el_blk", [10, 20], [b"steel", b""]),
            ("ss", "num_side_sets", [1], [b"load"]),
            ("ns", "num_node_sets", [4], [b""]),
        ]:
            add(f"{prefix}_status", "i", count, np.ones(len(numbers)))
            add(f"{prefix}_prop1", "i", count, numbers).name = b"ID"
            add(f"{prefix}_names", "c", f"{count} len_name", names)
        for k, own in (1, [1, 2, 5, 4]), (2, [2, 3, 6, 5]):
            add(
                f"connect{k}", "i", f"num_el_in_blk{k} num_nod_per_el{k}", [own]
            ).elem_type = b"QUAD4"
        add("elem_ss1", "i", "num_side_ss1", [2])
        add("side_ss1", "i", "num_side_ss1", [2])
        add("node_ns1", "i", "num_nod_ns1", [1, 4])
        add("name_nod_var", "c", "num_nod_var len_name", [b"disp_x", b"disp_y"])
        add("vals_nod_var1", "d", "time_step num_nodes", [x, 2 * x])
        add("vals_nod_var2", "d", "time_step num_nodes", [y, 3 * y])


@pytest.mark.parallel([1, 2])
def test_exodus(saved):
    path = saved("a.e", write_exodus)
    domain = fi.read_mesh(path)
    assert regions(domain) == {"steel": [[0.500000001, 0.5]], "20": [[1.500000001, 0.5]]}
    assert boundaries(domain) == {"load": [[2.000000001, 0.5]], "4": [[1e-9, 0.5]]}
    data = fi.read_points(path, frame=0.5)
    assert len(data.points) == 6
    assert data.values == pytest.approx(data.points * [2, 3])
    with pytest.raises(InputError, match="damaged"):
        fi.read_mesh(saved("b.e", lambda cut: cut.write_bytes(path.read_bytes()[:-300])))


@pytest.mark.skipif(not REAL.is_dir(), reason="FEM_INVERSE_DATA holds no exports")
def test_a_real_exodus_file():
    domain = fi.read_mesh(REAL / "moose.e")
    assert (len(regions(domain)["0"]), len(domain.mesh.geometry.x)) == (200, 231)
    assert bounding_box(domain.mesh) == pytest.approx(np.array([[0, 0], [0.1, 0.05]]))
    assert {y for _, y in boundaries(domain)["top"]} == {0.05}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("voxels", "simplices"), [(1, False), (2, True)])
def test_a_mask_makes_a_mesh(saved, voxels, simplices, caplog):
    labels = np.zeros((12, 8, 7), dtype=np.uint8)
    labels[2:8, 2:8, 2:], labels[2:4, 2:4, 2:4], labels[11, 0, 0] = 1, 5, 1
    affine = np.array([[0, -2, 0, 30], [1, 0, 0, 0], [0, 0, 3, 10], [0, 0, 0, 1.0]])
    path = saved("a.nii.gz", nibabel.Nifti1Image(labels, affine).to_filename)
    domain = fi.read_mesh(path, voxels=voxels, simplices=simplices, regions={"tumour": 5})
    assert bounding_box(domain.mesh).tolist() == [[15, 1.5, 14.5], [27, 7.5, 29.5]]
    assert size(domain) == pytest.approx(180 * 6)
    assert np.mean(regions(domain)["tumour"], axis=0) == pytest.approx([25, 2.5, 17.5])
    assert len(centres(domain, 2, domain.facets())) == (108 if simplices else 192)
    assert ("1 specks" in caplog.text) == (voxels == 1 and COMM.rank == 0)
    assert [*fi.read_mesh(f"{path}#label=5").regions] == ["5"]


def test_a_mask_among_arrays(saved):
    x, y = np.arange(4) * 0.5, np.arange(3) * 2.0
    arrays = {"x": x, "y": y, "u": np.full((3, 4), 0.5), "mask": np.add.outer(y, x) < 4}
    domain = fi.read_mesh(saved("a.npz", lambda path: np.savez(path, **arrays)))
    assert regions(domain)["1"] == sorted([a, b] for a in x for b in y[:2])
    assert len(regions(fi.read_mesh(saved("a.npz", lambda path: None), voxels=[2, 1]))["1"]) == 4
    with pytest.raises(InputError, match="only a mask takes voxels"):
        fi.read_mesh(FILES / "plate.inp", voxels=2)
