"""Shear waves, against plane waves in closed form."""

import numpy as np
import pytest

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long
G, SIZE = 2500 + 250j, 0.04
LAW = {"frequency": 60, "density": 1000}
PIXELS = np.indices((25, 25)).reshape(2, -1).T * SIZE / 24


def waves(points, modulus=G, frequency=60, *, vector=False):
    """Two shear waves that cross."""
    k = 2 * np.pi * frequency * np.sqrt(1000 / modulus)
    ways = np.array([[0.8, 0.6, 0], [-0.6, 0.48, 0.64] if points.shape[1] == 3 else [-0.6, 0.8, 0]])
    phases = np.exp(-1j * k * points @ ways[:, : points.shape[1]].T) * [1, 0.5j]
    across = np.cross(ways, [0, 0, 1])[:, : points.shape[1]]
    return phases @ across if vector else phases.sum(axis=1)


def gel(data, cells=8, **keywords):
    square = fi.box([[0, 0], [SIZE, SIZE]], cells, "quadrilateral")
    law = {"plane": "antiplane", "parameter_space": "constant", **LAW} | keywords
    return fi.harmonic_elasticity(square, displacements={"all": data}, **law)


def modulus(result):
    return result.parameter["storage"] + 1j * result.parameter["loss"]


@both
@pytest.mark.parametrize("plane", ["antiplane", pytest.param("strain", marks=long)])
def test_a_uniform_modulus_needs_no_start(plane):
    pixels = np.indices((41, 41)).reshape(2, -1).T * SIZE / 40
    data = fi.PointData(pixels, waves(pixels, vector=plane == "strain"))
    result = fi.identify(gel(data, plane=plane), data)
    assert modulus(result) == pytest.approx(G, rel=5e-3) and not result.warnings
    assert result.helmholtz.median == pytest.approx(G, rel=0.04)
    assert result.helmholtz.curl == (plane == "strain")


@both
def test_fields_from_two_frequencies_and_their_report(tmp_path):
    domain, models, data = fi.box([[0, 0], [SIZE, SIZE]], 8, "quadrilateral"), [], []
    for f in 40, 60:
        data.append(fi.PointData(PIXELS, waves(PIXELS, frequency=f), components=["uz"]))
        law = {"plane": "antiplane", "density": 1000, "displacements": {"all": data[-1]}}
        models.append(fi.harmonic_elasticity(domain, frequency=f, **law))
    result = fi.identify(models, data, initial=20_000, transform="log", weight=1e-2)
    assert result.converged and result.parameter["storage"].x.array == pytest.approx(2500, rel=0.02)
    if contents := result.gather():
        assert [*contents.tables["parameter"]] == ["x", "y", "storage", "loss"]
        assert contents.tables["regions"].storage[0] == pytest.approx(2500, rel=0.005)
        assert {"state_re", "state_im"} <= {*contents.grid.point_data} and " Pa" in contents.answer
        assert next(p for p in contents.pictures if p.name == "helmholtz").draw().axes


@pytest.mark.parametrize("layout", ["masked", "turned", "scattered", "volume"])
def test_the_helmholtz_inversion_takes_any_points(layout):
    points = {
        "masked": PIXELS[np.hypot(*(PIXELS - 0.02).T) < 0.018].round(6),
        "turned": PIXELS @ [[0.8, 0.6], [-0.6, 0.8]],
        "scattered": np.random.default_rng(0).uniform(0, SIZE, (1500, 2)),
        "volume": np.indices((14, 14, 7)).reshape(3, -1).T * [0.0015, 0.0015, 0.002],
    }[layout]
    data = fi.PointData(points, waves(points, vector=layout == "volume"))
    assert fi.helmholtz_inversion(data, **LAW).median == pytest.approx(G, rel=0.03)


@both
def test_offsets_of_slices_are_fitted_in_the_boundary_values_too():
    offsets = np.random.default_rng(0).normal(size=(25, 2)) @ [0.2, 0.2j]
    u = waves(PIXELS) + np.tile(offsets, 25)
    plain, sliced = fi.PointData(PIXELS, u), fi.PointData(PIXELS, u, slice_offsets="y")
    assert fi.identify(gel(plain), plain, initial=2000).rms_residual > 0.1
    result = fi.identify(model := gel(sliced), sliced, initial={"storage": 2200, "loss": 400})
    assert modulus(result) == pytest.approx(G, rel=0.01) and result.rms_residual < 0.01
    # A plane wave that runs across the slices looks like offsets, so they are known up to that.
    clean = fi.PointData(PIXELS, waves(PIXELS), slice_offsets="y")
    found = [own.details["slice_offsets"][0] for own in (result, fi.identify(gel(clean), clean))]
    miss = np.subtract(*found) @ [1, 1j] - offsets
    across = np.exp(np.outer(PIXELS[:25, 1], [1j, -1j]) * 120 * np.pi * np.sqrt(1000 / G))
    assert abs(miss - across @ np.linalg.lstsq(across, miss)[0]).max() < 0.02

    problem = fi.InverseProblem(model, sliced)
    rates = fi.taylor_test(problem, problem.vector({"storage": 2000, "loss": 500}), step=0.004)
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.1)
    assert rates.asymmetry < 1e-8


def test_doubtful_waves_are_told():
    def warnings(values, cells=8, **keywords):
        data = fi.PointData(PIXELS, values)
        return " ".join(fi.identify(gel(data, cells), data, **keywords).warnings)

    for start in {}, {"initial": 1000}:
        assert "other sign convention" in warnings(waves(PIXELS).conj(), **start)
    assert "too coarse for the wavelength" in warnings(waves(PIXELS), 3)


@both
def test_bad_waves_are_refused_by_name():
    data = fi.PointData(PIXELS, waves(PIXELS))
    for name in LAW:
        for value in None, 0, -1:
            with pytest.raises(fi.InputError, match=name):
                gel(data, **{name: value})
    few = fi.PointData(PIXELS[:1], waves(PIXELS[:1]))
    with pytest.raises(fi.InputError, match="Give initial"):
        fi.identify(gel(data), few)
    with pytest.raises(fi.InputError, match="do not lie in slices"):
        fi.identify(gel(data), fi.PointData(PIXELS, waves(PIXELS), slice_offsets=[1, np.pi]))


def test_zeros_outside_the_body_ask_for_a_mask():
    data = fi.PointData(PIXELS, waves(PIXELS) * (PIXELS[:, 0] < 0.03))
    assert "exactly zero" in fi.helmholtz_inversion(data, **LAW).warnings[0]


def test_real_boundary_values_name_their_file(tmp_path):
    rows = np.c_[PIXELS, waves(PIXELS).real]
    np.savetxt(tmp_path / "real.csv", rows, delimiter=",", header="x,y,uz", comments="")
    with pytest.raises(fi.InputError, match=r"real\.csv holds the real uz.*data\.imaginary"):
        gel(fi.read_points(tmp_path / "real.csv"))


def test_a_case_gives_a_displacement_its_phase(tmp_path):
    """A plane wave along x, with free sides, is known from its two ends."""
    k = 2 * np.pi * 60 * np.sqrt(1000 / G)
    u, end = np.exp(-1j * k * PIXELS[:, 0]), np.exp(-1j * k * SIZE)
    rows = np.c_[PIXELS, u.real, u.imag]
    np.savetxt(tmp_path / "u.csv", rows, delimiter=",", header="x,y,uz_re,uz_im", comments="")
    (case := tmp_path / "case.toml").write_text(f"""
        mesh = {{ cells = [12, 2], cell = "quadrilateral" }}
        boundary.left.displacement = [1]
        boundary.right.displacement = [{{ real = {end.real}, imaginary = "{end.imag} + 0 * y" }}]
        data.file = "u.csv"
        parameter.space = "constant"
        [model]
        name = "harmonic-elasticity"
        plane = "antiplane"
        frequency = 60
        density = 1000
    """)
    assert modulus(fi.run(case)) == pytest.approx(G, rel=2e-3)
