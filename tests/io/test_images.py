"""Images, volumes, grids and masks, as measured points."""

import sys
import zlib
from contextlib import suppress
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.spatial.transform import Rotation

import fem_inverse as fi
from fem_inverse import InputError
from fem_inverse.io import text, variables

SELF = MPI.COMM_SELF
FILES = Path(__file__).parent / "exports"
AXES = {"x": np.arange(4) * 10.0, "y": 5 + np.arange(5) * 2.0, "z": np.arange(6) - 3.0}
AFFINE = np.eye(4)
AFFINE[:3] = np.column_stack(
    [Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [1, 2, 3], [4, -5, 6]]
)
SHAPE = 4, 5, 6
CENTRES = nibabel.affines.apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))


def field(x):
    return x[..., ::-1] * [1, 2, 3][: x.shape[-1]] + 0.5


def read(path, **keywords):
    return fi.read_points(path, comm=SELF, **keywords)


def check(data, count, factor=1):
    assert len(np.unique(data.points, axis=0)) == count
    assert_allclose(data.values, factor * field(data.points)[:, : data.values.shape[1]], atol=1e-5)


def nifti(path, values, affine=AFFINE, unit="mm"):
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)
    return path


def metaimage(path, values, compressed=False):
    spacing = np.linalg.norm(AFFINE[:3, :3], axis=0)
    raw = values.transpose(2, 1, 0, 3).astype("<f8").tobytes()
    raw = zlib.compress(raw) if compressed else raw
    keys = {
        "ObjectType": ["Image"],
        "NDims": [3],
        "BinaryData": [True],
        "CompressedData": [compressed],
        "TransformMatrix": (AFFINE[:3, :3] / spacing).T.ravel(),
        "Offset": AFFINE[:3, 3],
        "ElementSpacing": spacing,
        "DimSize": SHAPE,
        "ElementNumberOfChannels": [values.shape[3]],
        "ElementType": ["MET_DOUBLE"],
        "ElementDataFile": ["LOCAL" if path.suffix == ".mha" else "a.raw"],
    }
    head = "".join(f"{key} = {' '.join(map(str, own))}\n" for key, own in keys.items()).encode()
    path.write_bytes(head + raw * (path.suffix == ".mha"))
    path.with_name("a.raw").write_bytes(raw)
    return path


def matlab_7_3(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=np.atleast_2d(array).T, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "a.mat": savemat,
    "struct.mat": lambda path, arrays: savemat(path, {"scan": arrays, "version": 2}),
    "new.mat": matlab_7_3,
}


def test_the_plate_as_a_volume():
    data = read(FILES / "field.nii.gz")
    x, y, z = data.points.T
    assert (len(x), {*z}) == (24, {40, 45})
    assert_allclose(data.values.T, [0.01 + 0.002 * x, 0.02 - 0.0006 * y, 0.001 + 0 * x])


@pytest.mark.parametrize("name", ["a.nii", "five.nii.gz", "a.mha", "packed.mha", "a.mhd"])
def test_an_oblique_volume(tmp_path, name):
    values = field(CENTRES)
    if "nii" in name:
        path = nifti(tmp_path / name, values[:, :, :, None] if "five" in name else values)
    else:
        path = metaimage(tmp_path / name, values, "packed" in name)
    check(read(path), 120)
    path = path.with_name("a.raw") if name == "a.mhd" else path
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / name)


def test_frames_and_slices_of_nifti(tmp_path):
    path = nifti(tmp_path / "a.nii", field(CENTRES)[..., :1] * np.arange(5))
    check(read(path, frame=2), 120, 2)
    with pytest.raises(InputError, match="5 frames"):
        read(path)
    path = nifti(tmp_path / "a.nii", field(CENTRES)[..., :1] * np.arange(3))
    check(read(path, frame="last"), 120, 2)
    flat = read(nifti(tmp_path / "a.nii", np.arange(6.0).reshape(2, 3), np.diag([2, 3, 1, 1])))
    assert (flat.points[-1].tolist(), flat.values[1, 0]) == ([2, 6], 3)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("order", ["xy", "yx", "xyz", "yxz", "zyx"])
def test_grids_with_axes_or_coordinates(tmp_path, name, order):
    axes = dict(sorted((axis, AXES[axis]) for axis in order))
    grids = dict(zip(order, np.meshgrid(*map(AXES.get, order), indexing="ij"), strict=True))
    u = field(np.stack([grids[axis] for axis in axes], axis=-1))
    parts = dict(zip("uvw", np.moveaxis(u, -1, 0), strict=False))
    for arrays in axes | parts, grids | parts, axes | {"displacement": u}:
        SAVERS[name](tmp_path / name, arrays)
        check(data := read(tmp_path / name), u[..., 0].size)
        assert data.values.shape[1] == len(order)


def test_the_order_of_equal_axes(tmp_path):
    x, path = np.arange(4.0), tmp_path / "a.npz"
    np.savez(path, x=x, y=x, T=np.tile(x, (4, 1)))
    assert_allclose(read(path).values[:, 0], read(path).points[:, 0])
    assert_allclose(read(path, axes="xy").values[:, 0], read(path, axes="xy").points[:, 1])
    np.savez(path, T=np.tile(x, (6, 5, 1)), origin=[1, 2, 3], spacing=[2, 1, 1])
    with pytest.raises(InputError, match='"zyx" for a stack'):
        read(path)
    data = read(path, axes="zyx")
    assert_allclose(1 + 2 * data.values[:, 0], data.points[:, 0])
    assert data.points.max(axis=0).tolist() == [7, 6, 8]
    np.savez(path, u=field(CENTRES), affine=AFFINE)
    check(read(path), 120)


def test_frames_and_choices_among_arrays(tmp_path):
    x, y = np.meshgrid(AXES["x"], AXES["y"])
    u, path = field(np.stack([x, y], axis=-1)), tmp_path / "a.npz"
    t = np.array([0.5, 1, 2])[:, None, None]
    np.savez(path, x=AXES["x"], y=AXES["y"], t=t.ravel(), u=t * u[..., 0], v=t * u[..., 1])
    check(read(path, frame="t=2"), 20, 2)
    with pytest.raises(InputError, match=r"t=0\.5; t=1; t=2"):
        read(path)
    np.savez(path, x=x, y=y, first=u, second=2 * u)
    check(read(f"{path}#second"), 20, 2)
    check(read(path, columns={"u": "first"}), 20)
    np.savez(path, x=x, y=y, motion=u, score=x)
    check(read(path, quality=("score", 10)), 15)


def test_grids_under_other_names(tmp_path):
    x, y = np.meshgrid(AXES["x"], AXES["y"])
    (u, v), path = np.moveaxis(field(np.stack([x, y], axis=-1)), -1, 0), tmp_path / "a.mat"
    parts = {"ux": "A", "uy": "B"}
    savemat(path, {"xs": AXES["x"], "ys": AXES["y"], "A": u, "B": v})
    check(read(path, columns=parts | {"x": "xs", "y": "ys"}), 20)
    savemat(
        path, {"x0": 0, "y0": 5, "dx": 10, "dy": 2, "u": u, "v": v, "unit": "mm", "u_unit": "cm"}
    )
    check(read(path), 20, 10)
    cells = {name: np.empty(2, dtype=object) for name in "xyAB"}
    for name, frames in zip("xyAB", [(x, x), (y, y), (u, 2 * u), (v, 2 * v)], strict=True):
        cells[name][0], cells[name][1] = frames
    savemat(path, cells)
    check(read(path, columns=parts, frame=1), 20, 2)
    with pytest.raises(InputError, match="2 frames"):
        read(path, columns=parts)


@pytest.mark.parametrize("axes", ["tyxc", "ctxy", "ytxc", "tyx"])
def test_frames_along_any_axis_of_a_grid_without_coordinates(tmp_path, axes):
    u = field(np.stack(np.meshgrid(np.arange(4.0), np.arange(5.0)), axis=-1))
    u = np.multiply.outer(np.arange(6), u if "c" in axes else u[..., 0])
    np.savez(tmp_path / "a.npz", u=u.transpose([*map("tyxc".index, axes)]), spacing=[1, 1])
    check(read(tmp_path / "a.npz", axes=axes, frame=2), 20, 2)


@pytest.mark.parametrize("shape", ["grid", "vectors", "matrix"])
@pytest.mark.parametrize("names", ["ux uy", "displacement_x displacement_y", "values", "motion"])
def test_the_units_in_text_variables(tmp_path, names, shape):
    points = np.stack(np.meshgrid(AXES["x"], AXES["y"]), axis=-1)
    points = points if shape == "grid" else points.reshape(-1, 2)
    u, names = field(points) / 1000, names.split()
    arrays = {"points": points} if shape == "matrix" else {"x": points[..., 0], "y": points[..., 1]}
    arrays |= dict(zip(names, np.moveaxis(u, -1, 0) if len(names) > 1 else [u], strict=True))
    for stated in {"u_unit": "m"}, {f"{name}_unit": "m" for name in names}:
        np.savez(tmp_path / "a.npz", **arrays, **stated, unit="mm")
        check(read(tmp_path / "a.npz"), 20)


def test_the_unit_of_u_is_not_that_of_another_array(tmp_path):
    x, y = np.meshgrid(AXES["x"], AXES["y"])
    u = field(np.stack([x, y], axis=-1))
    np.savez(tmp_path / "a.npz", x=x, y=y, u=1000 * u, other=u, unit="mm", u_unit="um")
    check(read(tmp_path / "a.npz"), 20)
    check(read(tmp_path / "a.npz#other"), 20)


@pytest.mark.parametrize("data", ["xy", "yx"])
@pytest.mark.parametrize("mask", ["xy", "yx", None])
def test_a_mask_with_coordinates_runs_in_its_own_order(tmp_path, data, mask):
    x = np.arange(6.0)
    places = {"xy": {"affine": np.eye(3)}, "yx": {"x": x, "y": x}, None: {}}
    inside = np.tile(x < 2, (6, 1))
    np.savez(tmp_path / "a.npz", u=np.ones((6, 6)), **places[data])
    np.savez(
        tmp_path / "m.npz", mask=inside.T if (mask or data) == "xy" else inside, **places[mask]
    )
    assert read(tmp_path / "a.npz", mask=tmp_path / "m.npz").points.max(axis=0).tolist() == [1, 5]


def test_masks(tmp_path):
    labels = np.zeros(SHAPE, dtype=np.int16)
    labels[:2], labels[3] = 1, 2
    path, mask = nifti(tmp_path / "a.nii", field(CENTRES)), nifti(tmp_path / "m.nii.gz", labels)
    check(data := read(path, mask=mask), 90)
    assert data.dropped == 30
    np.save(tmp_path / "m.npy", labels == 2)
    # The same segmentation, finer, reversed, and in metres.
    finer = AFFINE @ [[-0.5, 0, 0, 3.25], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    finer[:3] /= 1000
    nifti(tmp_path / "f.nii", labels.repeat(2, axis=0)[::-1], finer, "meter")
    table = np.hstack([CENTRES.reshape(-1, 3), field(CENTRES).reshape(-1, 3)])
    np.savetxt(tmp_path / "a.txt", table)
    for source, own in (
        (path, "m.npy"),
        (path, "f.nii#label=2"),
        (tmp_path / "a.txt", "m.nii.gz#label=2"),
    ):
        found = read(source, mask=tmp_path / own).points
        assert_allclose(
            np.sort(found, axis=0), np.sort(CENTRES[3].reshape(-1, 3), axis=0), atol=1e-5
        )
    with pytest.raises(InputError, match="no segmentation"):
        read(path, mask=nifti(tmp_path / "m.nii", CENTRES[..., 0]))
    np.save(tmp_path / "m.npy", labels[:3])
    with pytest.raises(InputError, match="has the shape"):
        read(path, mask=tmp_path / "m.npy")


def test_a_mask_beside_the_values_or_as_a_picture(tmp_path):
    from PIL import Image

    y, x = np.indices((5, 4))
    np.savez(tmp_path / "a.npz", x=x, y=y, u=1.0 + x, mask=x < 3)
    assert read(tmp_path / "a.npz").points.max(axis=0).tolist() == [2, 4]
    np.savez(tmp_path / "a.npz", x=x, y=y, u=np.where(x < 3, np.nan, 1), mask=x < 3)
    assert len(read(tmp_path / "a.npz").points) == 5
    Image.fromarray(np.uint8(255 * (y < 2))).save(tmp_path / "m.png")
    (tmp_path / "a.csv").write_text("x,y,u\n3,1,1\n1,3,2\n9,0,3\n")
    assert read(tmp_path / "a.csv", mask=tmp_path / "m.png").values.tolist() == [[1]]


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mha", "new.mat", "a.vti", "a.npy"])
def test_what_unpacks_to_too_much_is_refused(tmp_path, monkeypatch, name):
    import pyvista

    path, zeros = tmp_path / name, np.zeros((*SHAPE, 3))
    {
        "a.nii.gz": lambda: nifti(path, zeros),
        "a.mha": lambda: metaimage(path, zeros, compressed=True),
        "new.mat": lambda: matlab_7_3(path, {"u": zeros}),
        "a.vti": lambda: pyvista.ImageData(dimensions=SHAPE).save(path),
        "a.npy": lambda: np.save(path, zeros.astype(bool).reshape(-1, 3)),
    }[name]()
    monkeypatch.setattr(text, "MAX_UNPACKED_BYTES", 2000)
    with pytest.raises(InputError, match="Unpacked, it is larger"):
        read(path)


@pytest.mark.parametrize(
    "name", ["field.nii.gz", "vectors_v73.mat", "grids.mat", "plate.xls", "tecplot.dat"]
)
def test_damage_gives_a_message(tmp_path, name):
    whole, random = (FILES / name).read_bytes(), np.random.default_rng(0)
    for cut in random.integers(1, len(whole) - 30, 8):
        (tmp_path / name).write_bytes(whole[:cut])
        with suppress(InputError):
            assert len(read(tmp_path / name).points) >= 10


def test_a_missing_library_names_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(fi.SetupError, match="Run: pip install nibabel"):
        read(FILES / "field.nii.gz")


def test_matlab_7_3_can_be_read_in_another_process():
    found = variables._in_another_process(FILES / "vectors_v73.mat")
    assert found["x"].ravel().tolist() == [0, 10, 20, 30] * 3


@pytest.mark.parametrize("name", ["a.xdmf", "a.pvd"])
def test_a_series_that_dolfinx_has_written(tmp_path, name):
    from dolfinx import fem, io

    mesh = fi.box([[0, 0], [1, 1]], 3, comm=SELF).mesh
    u = fem.Function(fem.functionspace(mesh, ("P", 1, (2,))), name="displacement")
    with (io.XDMFFile if name == "a.xdmf" else io.VTKFile)(SELF, tmp_path / name, "w") as file:
        if name == "a.xdmf":
            file.write_mesh(mesh)
        for t in 0.5, 2:
            u.interpolate(lambda x, t=t: t * field(x[:2].T).T)
            file.write_function(u, t)
    check(read(tmp_path / name, frame=0.5), 16, 0.5)
    with pytest.raises(InputError, match=r"t=0\.5; t=2"):
        read(tmp_path / name)


@pytest.mark.parallel(2)
def test_a_volume_is_held_once(tmp_path):
    comm = MPI.COMM_WORLD
    path = comm.bcast(tmp_path / "a.nii")
    if comm.rank == 0:
        nifti(path, np.ones((40, 40, 40, 3), dtype=np.float32))
    data = fi.read_points(path)
    for array in data.points, data.values, data.weights:
        assert array.shape == (64_000, 3)
        assert type(array.base.base.obj).__name__ == "mmap"
