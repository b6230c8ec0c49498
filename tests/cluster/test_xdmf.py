import h5py
import numpy as np
import pytest
import ufl
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.fem.spaces import cell_centres
from fem_inverse.mesh import domain as domains, files
from fem_inverse.parallel import concatenate, on_root

from dolfinx import fem, io, mesh as meshes  # isort: skip

WORLD = MPI.COMM_WORLD
NODES = "0 0 0  2 0 0  2 1 0  0 3 0"


def size(measure):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(1 * measure)))


def saved(folder, cell, degree=1):
    """The unit cube or square, sheared along x, with tags on both halves and on three planes."""
    dim = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
    mesh = fi.box([[0] * dim, [1] * dim], 2, cell).mesh
    if degree > 1:
        mesh = fem.interpolate_geometry(mesh, fem.coordinate_element(mesh.topology.cell_type, 2))
    tags = []
    for d, name, values in (dim, "cells", [7, 8]), (dim - 1, "facets", [1, 2, 3]):
        found = meshes.locate_entities(mesh, d, lambda x: x[0] > -1)
        mesh.topology.create_connectivity(d, dim)
        x = meshes.compute_midpoints(mesh, d, found)[:, 0]
        places = 1 * (x > 0.5) if d == dim else 2 * x
        keep = abs(places - np.rint(places)) < 1e-9
        tags.append(
            meshes.meshtags(
                mesh, d, found[keep], np.int32(values)[np.rint(places[keep]).astype(int)]
            )
        )
        tags[-1].name = name
    if dim > 1:
        mesh.geometry.x[:, 0] += 0.75 * mesh.geometry.x[:, 1] ** degree
    with io.XDMFFile(WORLD, folder / "body.xdmf", "w") as file:
        file.write_mesh(mesh)
        for each in tags:
            file.write_meshtags(each, mesh.geometry)
    return folder / "body.xdmf", mesh


@pytest.fixture
def plain(tmp_path):
    return WORLD.bcast(tmp_path)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        ("tetrahedron", 1),
        ("quadrilateral", 2),
        *(
            pytest.param(*pair, marks=pytest.mark.long)
            for pair in [
                ("triangle", 1),
                ("triangle", 2),
                ("tetrahedron", 2),
                ("hexahedron", 1),
                ("hexahedron", 2),
            ]
        ),
    ],
)
def test_the_files_of_dolfinx_keep_their_shape_and_tags_under_refinement(plain, cell, degree):
    path, mesh = saved(plain, cell, degree)
    names = {"boundaries": {"inlet": 1, "ends": [1, 3]}, "regions": {"soft": 7}}
    for refine in 0, 2:
        body = fi.read_mesh(path, refine=refine, **names)
        assert (list(body.boundaries), list(body.regions)) == (
            ["inlet", "ends", "2", "all"],
            ["soft", "8"],
        )
        counts = [m.topology.index_map(body.dim).size_global for m in (body.mesh, mesh)]
        assert counts[0] == counts[1] * 2 ** (body.dim * refine)
        x, n = ufl.SpatialCoordinate(body.mesh), ufl.FacetNormal(body.mesh)
        forms = x[0] * body.dx("soft"), x[0] * body.dx(8), n[0] * body.ds("inlet")
        found = [
            *map(size, forms),
            size(abs(n[0]) * body.ds("ends")),
            size(abs(n[0]("+")) * body.dS(2)),
        ]
        shift = 0.375 / (degree + 1)
        assert found == pytest.approx([0.125 + shift, 0.375 + shift, -1, 2, 1], rel=1e-12)
        assert size(ufl.dot(x, n) * body.ds()) == pytest.approx(body.dim)  # and so has no cracks


@pytest.mark.parallel([2, 3])
def test_a_refined_mesh_is_the_same_to_the_last_bit_on_any_ranks(plain):
    path, cells = saved(plain, "hexahedron", 2)[0], []
    for comm in MPI.COMM_SELF, WORLD:
        mesh = fi.read_mesh(path, refine=2, comm=comm).mesh
        centres = cell_centres(mesh)
        numbers = concatenate(comm, mesh.topology.original_cell_index[: len(centres)])
        cells.append(concatenate(comm, centres)[np.argsort(numbers)])
    assert np.array_equal(*cells)


def item(text, form="XML", count=None):
    return f'<DataItem Format="{form}" Dimensions="{count or len(text.split())}">{text}</DataItem>'


def write(path, kind="Triangle", cells="0 1 2  0 2 3", nodes=NODES, more="", **tags):
    cells, nodes = (text if text.startswith("<") else item(text) for text in (cells, nodes))
    arrays = "".join(
        f'<Attribute Name="{k}" Center="Cell">{item(v)}</Attribute>' for k, v in tags.items()
    )
    text = (
        f'<Xdmf><Domain><Grid Name="Grid"><Geometry GeometryType="XYZ">{nodes}</Geometry>'
        f'<Topology TopologyType="{kind}">{cells}</Topology>{arrays}</Grid>{more}</Domain></Xdmf>'
    )
    on_root(WORLD, lambda: path.write_text(text, "utf-8-sig"))
    return path


@pytest.mark.parallel([1, 2, 3])
def test_files_as_converters_write_them(folder, caplog):
    def store():
        with h5py.File(folder / "nodes.h5", "w") as file:
            file.create_dataset(
                "x", data=np.float32(NODES.split()).reshape(4, 3), compression="gzip"
            )

    on_root(WORLD, store)
    nodes = item("C:\\moved\\nodes.h5:/x", "HDF", "4 3")
    body = write(folder / "a.xdmf", nodes=nodes, material="5 6", density="1.5 2")
    edges = write(folder / "b.xdmf", "Polyline", "1 0  1 2  1 3", marker="1 2 2")
    names = '<Information><![CDATA[<main><map key="floor" dim="1">1</map></main>]]></Information>'
    mixed = write(
        folder / "c.xdmf",
        "Mixed",
        "1 1 3  2 2 0 1  4 0 1 2  2 2 1 2  4 0 2 3",
        more=names,
        tag="9 1 5 2 6",
    )
    for domain, floor in (fi.read_mesh(body, tags=edges), 1), (fi.read_mesh(mixed), "floor"):
        assert domain.mesh.geometry.dim == 2 and list(domain.regions) == ["5", "6"]
        measures = domain.dx(5), domain.dx(6), domain.ds(floor), domain.ds(2)
        assert [*map(size, measures)] == pytest.approx([1, 3, 2, 1])
    assert WORLD.rank or "'2', 1 of 2 elements lie on no cell's side" in caplog.text
    series = '<Grid><Time Value="0"/><Attribute Name="tissue" Center="Cell">{}</Attribute></Grid>'
    tissue = item(f"7 {2**64 - 1}").replace("Format", 'DataType="UInt" Format')
    assert list(fi.read_mesh(write(folder / "e.xdmf", more=series.format(tissue))).regions) == ["7"]
    fi.read_mesh(write(folder / "f.xdmf", cells="0 1 2  4 5 3", nodes=NODES + " 0 0 0  2 1 0"))
    assert WORLD.rank or "2 cells have no neighbour" in caplog.text
    several = write(folder / "d.xdmf", material="5 6", body="5 5")
    assert list(fi.read_mesh(several).regions) == ["material:5", "material:6", "body"]
    with pytest.raises(fi.InputError, match="several sets.*body, material:5"):
        fi.read_mesh(several, regions={"soft": 5})


@pytest.mark.parallel([1, 2])
def test_bad_files_are_refused_by_name_on_every_rank(folder, monkeypatch):
    good, other = write(folder / "good.xdmf", a="1 2"), "0 0 0  2 0 0  2 1 0  0 4 0"
    on_root(
        WORLD, lambda: [(folder / name).write_text("<Xdmf>") for name in ("cut.xdmf", "cut.h5")]
    )
    for file, options, cause in [
        (folder / "cut.xdmf", {}, "truncated"),
        (write(folder / "a.xdmf", nodes=item("gone.h5:/x", "HDF", 12)), {}, "gone.h5.*not exist"),
        (write(folder / "b.xdmf", nodes=item("cut.h5:/x", "HDF", 12)), {}, "cannot be read"),
        (write(folder / "c.xdmf", cells="0 1 2  0 2 4"), {}, "node 4, but there are 4"),
        (write(folder / "d.xdmf", cells="0 1 2  0 2 2"), {}, "degenerate cells: 1"),
        (write(folder / "e.xdmf", cells="0 1 2  0 2 3  0 1 2"), {}, "overlap"),
        (write(folder / "f.xdmf", "Wedge"), {}, "Wedge.*not supported"),
        (write(folder / "g.xdmf", "Mixed", "4 0 1 2  5 0 1 2 3"), {}, "mixed cell types"),
        (write(folder / "h.xdmf", nodes=NODES[:-1] + "nan"), {}, "not a finite number"),
        (good, {"tags": write(folder / "i.xdmf", "Polyline", "0 1", other, a="1")}, "other nodes"),
        (good, {"regions": {"soft": 3}}, "Unknown tag of a region '3'.*1, 2"),
        (good, {"refine": 14}, "50,000,000 for each rank"),
    ]:
        with pytest.raises(fi.InputError, match=f"{file.name}.*{cause}"):
            fi.read_mesh(file, **options)
    for module in domains, files:
        monkeypatch.setattr(module, "MAX_CELLS", 4)
    for make in lambda: fi.read_mesh(good, refine=1), lambda: fi.box([0, 1], 8):
        if WORLD.size == 1:
            with pytest.raises(fi.InputError, match="4 for each rank"):
                make()
        else:
            assert make().mesh.topology.index_map(0).size_global == 9


def test_a_case_names_the_tags_and_notices_new_data_behind_the_file(plain):
    saved(plain, "interval")
    (plain / "case.toml").write_text("""
model = { name = "diffusion" }
mesh = { file = "body.xdmf", refine = 2, boundaries = { cold = 1, heated = 3 } }
boundary = { cold.value = 0, heated.flux = 6 }
data.file = "u.csv"
parameter.initial = 1.0
regularization.weight = 1e-6
""")
    (plain / "u.csv").write_text("x,u\n0.25,0.5\n0.5,1\n1,2\n")
    result = fi.run(plain / "case.toml", out=plain / "out")
    assert result.parameter.x.array == pytest.approx(3, rel=1e-5)
    with h5py.File(plain / "body.h5", "r+") as file:
        file["Mesh/mesh/geometry"][:, 0] *= 2
    with pytest.raises(fi.InputError, match="body.h5, which has changed"):
        fi.run(plain / "case.toml", out=plain / "out", resume=True)
