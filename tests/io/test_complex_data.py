"""Complex measurements as programs save them."""

import nibabel
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import fem_inverse as fi

x, y = np.meshgrid([0.0, 1, 2, 3, 4], [0.0, 2, 4, 6], indexing="ij")
U = np.stack([x + 1j * y - 0.5j, x * y - 2j], axis=-1)
ROWS = U.reshape(-1, 2)
PLACES = {"x": x.ravel(), "y": y.ravel()}


def check(path, names=("ux", "uy"), expected=ROWS, **keywords):
    data = fi.read_points(path, **keywords)
    assert data.components == tuple(name + part for name in names for part in ("_re", "_im"))
    order = np.lexsort(data.points.T[::-1])
    assert data.values.view(complex)[order] == pytest.approx(expected)


def table(path, real, imaginary):
    columns = {imaginary.format(u): own.imag for u, own in zip(("ux", "uy"), ROWS.T, strict=True)}
    columns |= {real.format(u): own.real for u, own in zip(("ux", "uy"), ROWS.T, strict=True)}
    pd.DataFrame(PLACES | columns).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    "headers",
    [
        ("{}_re", "{}_im"),
        ("{}_real [m]", "{}_imag [m]"),
        ("Re({})", "Im({})"),
        ("real({}) (m)", "imag({}) (m)"),
        ("{} (re)", "{} (im)"),
        ("RE {}", "IM {}"),
    ],
)
def test_two_columns_by_any_usual_name(tmp_path, headers):
    check(path := table(tmp_path / "u.csv", *headers))
    check(path, ["uy"], ROWS[:, 1:].conj(), components=["uy"], conjugate=True)


@pytest.mark.parametrize(
    "spelling", ["({0.real}{0.imag:+}j)", "{0.real}{0.imag:+}i", "{0.real:e} + {0.imag}i"]
)
def test_one_column_of_complex_cells(tmp_path, spelling):
    cells = {u: [*map(spelling.format, own)] for u, own in zip(("ux", "uy"), ROWS.T, strict=True)}
    pd.DataFrame(PLACES | cells).to_csv(tmp_path / "u.csv", index=False)
    check(tmp_path / "u.csv")


def test_columns_of_other_names_with_signs_and_units(tmp_path):
    path = table(tmp_path / "u.csv", "cos of {}", "sin of {}")
    check(path, ["uz"], ROWS[:, :1].conj(), columns={"uz_re": "cos of ux", "uz_im": "-sin of ux"})
    path = table(tmp_path / "u.csv", "{}_re [mm]", "{}_im [mm]")
    check(path, expected=ROWS * [2, 2], scale=2)
    check(path, expected=np.c_[ROWS[:, 0], ROWS[:, 1].conj()], columns={"uy_im": "-uy_im"})
    assert fi.read_points(path, columns={"u": "ux_im"}).values[:, 0] == pytest.approx(
        ROWS[:, 0].imag
    )


@pytest.mark.parametrize("save", [lambda path, a: np.savez(path, **a), savemat])
@pytest.mark.parametrize(
    "arrays",
    [
        {"x": x, "y": y, "u": U},
        {"x": x, "y": y, "ux": U[..., 0], "uy": U[..., 1]},
        {"x": x[:, 0], "y": y[0], "u_re": U.real, "u_im": U.imag},
        {**PLACES, "ux": ROWS[:, 0], "uy": ROWS[:, 1]},
        {"points": np.c_[x.ravel(), y.ravel()], "u": ROWS},
    ],
)
def test_arrays(tmp_path, save, arrays):
    save(path := tmp_path / ("u.mat" if save is savemat else "u.npz"), arrays)
    check(path)


def test_nifti_in_one_file_or_two(tmp_path):
    for name, values in ("u", U.astype("c8")), ("re", U.real), ("im", U.imag):
        image = nibabel.Nifti1Image(values[:, :, None, None], np.diag([1.0, 2, 1, 1]))
        nibabel.save(image, tmp_path / f"{name}.nii.gz")
    check(tmp_path / "u.nii.gz")
    check(tmp_path / "re.nii.gz", imaginary=tmp_path / "im.nii.gz")


def test_a_part_without_the_other_is_named(tmp_path):
    path = table(tmp_path / "u.csv", "{}_re", "{}_im")
    pd.read_csv(path).drop(columns="uy_im").to_csv(path, index=False)
    with pytest.raises(fi.InputError, match="'uy_re' is the real part of uy.*uy_im is missing"):
        fi.read_points(path)
    check(path, ["ux"], ROWS[:, :1], components=["ux"])


def test_an_amplitude_and_a_phase_are_refused_by_name(tmp_path):
    columns = {"uz_amp": abs(ROWS[:, 0]), "uz_phase": np.angle(ROWS[:, 0])}
    pd.DataFrame(PLACES | columns).to_csv(tmp_path / "u.csv", index=False)
    with pytest.raises(fi.InputError, match="an amplitude A and a phase p"):
        fi.read_points(tmp_path / "u.csv")


def test_the_imaginary_part_takes_the_unit_of_the_real_one(tmp_path):
    (tmp_path / "u.csv").write_text("x,u_re [mm],u_im [um]\n0,1,50\n1,2,500\n")
    (tmp_path / "re.csv").write_text("x,u [mm]\n0,1\n1,2\n")
    (tmp_path / "im.csv").write_text("x,u [um]\n1,500\n0,50\n")
    expected = np.array([[1 + 0.05j], [2 + 0.5j]])
    check(tmp_path / "u.csv", ["u"], expected)
    check(tmp_path / "re.csv", ["u"], expected, imaginary=tmp_path / "im.csv")


def test_repeated_points_in_two_files_are_paired_by_their_rows(tmp_path):
    def read(imaginary):
        (tmp_path / "re.csv").write_text("x,u\n0,1\n1,2\n0,3\n1,4\n")
        (tmp_path / "im.csv").write_text("x,u\n" + imaginary)
        data = fi.read_points(tmp_path / "re.csv", imaginary=tmp_path / "im.csv", frame="all")
        return data.values.T.tolist()

    assert read("0,10\n1,20\n0,30\n1,40\n") == [[1, 2, 3, 4], [10, 20, 30, 40]]
    assert read("1,20\n0,10\n1,20\n") == [[1, 2, 3, 4], [10, 20, 10, 20]]
    with pytest.raises(fi.InputError, match="cannot be paired"):
        read("0,10\n1,20\n1,40\n")
