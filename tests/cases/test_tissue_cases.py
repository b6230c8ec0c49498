"""Forces, large strain and waves from case files. Measured ones need FEM_INVERSE_DATA."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long
DATA = Path(os.environ.get("FEM_INVERSE_DATA", "none")).absolute()
CASES = DATA.parent / "cases"
measured = pytest.mark.skipif(not (CASES / "femu-steel.toml").exists(), reason="needs the data")
DISCS = {(0.032, 0.045, 0.012): 6000, (0.068, 0.035, 0.010): 1200}


@measured
@both
def test_the_steel_bar():
    found = fi.run(CASES / "femu-steel.toml").parameter
    assert found["young"] == pytest.approx(220_800, rel=0.001)
    assert found["poisson"] == pytest.approx(0.302, abs=0.001)


@measured
@long
@pytest.mark.parametrize(("length", "angle", "shift"), [(1e-3, 0, 0), (1, 30, 0), (1, 0, 1)])
def test_the_steel_bar_in_other_units_turned_and_moved(length, angle, shift):
    rows = pd.read_csv(DATA / "steel" / "20231116_displacements_raw.csv").to_numpy()
    c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn, domain = np.array([[c, s], [-s, c]]), fi.read_mesh(DATA / "steel" / "bar.geo")
    domain.mesh.geometry.x[:, :2] = length * domain.mesh.geometry.x[:, :2] @ turn
    u = rows[:, 2:] + shift * (1 + 0.002 * rows[:, 1::-1] * [-1, 1])
    data = fi.PointData(length * rows[:, :2] @ turn, length * u @ turn, rigid_motion=True)
    pull, unit = 106.2629 * turn[0] / length**2, length**-2
    law = {"unknowns": ["young", "poisson"], "parameter_space": "constant", "plane": "stress"}
    model = fi.elasticity(
        domain, degree=2, tractions={"left": -pull, "right": pull}, floating=True, **law
    )
    start = {"young": 1e5 * unit, "poisson": 0.2}
    found = fi.identify(
        model, data, initial=start, loss="huber", huber_width=1e-3 * length
    ).parameter
    close = 3e-3 if angle else 1e-6  # Huber's loss is that of each component
    assert found["young"] / unit == pytest.approx(220_775.5, rel=close)
    assert found["poisson"] == pytest.approx(0.30158, abs=max(close, 1e-5))


@measured
@long
@both
@pytest.mark.parametrize("start", [(1, 0.5, 0.5, 5), (1, 0.1, 0.1, 10)])
def test_the_biaxial_plate(start):
    truth = {"c10": 0.490, "c01": 1.017, "c20": 1.004, "bulk": 3.001}
    changes = {"parameter.initial": dict(zip(truth, start, strict=True))}
    result = fi.run(CASES / "femu-hyperelastic.toml", changes)
    assert result.parameter == pytest.approx(truth, abs=1e-3) and not result.warnings
    assert result.reactions.fitted.to_numpy() == pytest.approx(result.reactions.measured, rel=2e-3)


def storage_error(result):
    """Relative, at the nodes that are over 6 mm from the edge."""
    storage = result.parameter["storage"]
    owned = storage.function_space.dofmap.index_map.size_local
    x = storage.function_space.tabulate_dof_coordinates()[:owned, :2]
    true = np.full(owned, 2500.0)
    for (*centre, radius), value in DISCS.items():
        true[np.hypot(*(x - centre).T) < radius] = value
    inside = ((x > 0.0061) & (x < [0.0929, 0.0749])).all(axis=1)
    squares = np.array([storage.x.array[:owned] - true, true])[:, inside] ** 2
    return np.sqrt(np.divide(*result.comm.allreduce(squares.sum(axis=1))))


@measured
@long
@both
@pytest.mark.parametrize(
    ("name", "J", "direct"), [("antiplane", 9.69e-13, 0.190), ("plane", 1.221e-12, 0.216)]
)
def test_the_two_discs(name, J, direct):
    result = fi.run(CASES / f"mre-{name}.toml")
    assert result.converged and not result.warnings
    assert result.objective == pytest.approx(J, rel=1e-3, abs=0)
    assert storage_error(result) <= 0.6 * direct


@long
@pytest.mark.parametrize(("plane", "frequencies"), [("antiplane", [80]), ("strain", [40, 60])])
def test_the_two_discs_at_two_per_cent_damping_need_no_start(plane, frequencies):
    """The waves are those of a larger box, on cells of half the size."""
    law = {"plane": plane, "density": 1000} | ({"lam": 1e8} if plane == "strain" else {})
    larger = fi.box([[-0.011, -0.009], [0.109, 0.091]], [72, 60], "quadrilateral")
    storage = "2500" + "".join(
        f" + {value - 2500} * ((x - {a})**2 + (y - {b})**2 < {r}**2)"
        for (a, b, r), value in DISCS.items()
    )
    shake = {"bottom": ["1e-5 * cos(20 * x)", 0][: 1 + (plane == "strain")]}
    pixels = 0.0015 * np.indices((67, 55)).reshape(2, -1).T
    cells = [33, 27] if plane == "antiplane" else [22, 18]
    domain, models, data = fi.box([[0, 0], [0.099, 0.081]], cells, "quadrilateral"), [], []
    for f in frequencies:
        true = fi.harmonic_elasticity(
            larger, frequency=f, displacements=shake, parameter_degree=0, **law
        )
        truth = {"storage": storage, "loss": f"0.02 * ({storage})"}
        data.append(fi.simulate(true, truth, points=pixels, noise=5e-7, seed=f))
        models.append(
            fi.harmonic_elasticity(domain, frequency=f, displacements={"all": data[-1]}, **law)
        )
    result = fi.identify(models, data, transform="log", weight=1e-14, tolerance=1e-6)
    assert result.converged and storage_error(result) < 0.15
    assert np.median(result.parameter["loss"].x.array) == pytest.approx(50, rel=0.3)


@measured
@long
@both
def test_a_slab_of_a_brain():
    """The values with offsets are those of a separate program, which interpolates the boundary."""
    plain = fi.run(CASES / "mre-brain.toml")
    assert plain.parameter == pytest.approx({"storage": 1422, "loss": 726}, rel=1e-3)
    sliced = fi.run(CASES / "mre-brain.toml", {"data.slice_offsets": True})
    assert sliced.parameter == pytest.approx({"storage": 1503, "loss": 634}, rel=0.07)
    assert sliced.rms_residual < 0.92 * plain.rms_residual


WAVE = """
model = { name = "harmonic-elasticity", plane = "antiplane", frequency = 60, density = 1000 }
mesh = { cells = [8, 8], cell = "quadrilateral" }
boundary.all.displacement = "data"
data = { file = "wave.csv", conjugate = true }
parameter.space = "constant"
"""


@pytest.fixture
def wave(tmp_path):
    x, y = np.indices((25, 25)).reshape(2, -1) / 600
    u = np.exp(-120j * np.pi * np.sqrt(1000 / (2500 + 250j)) * (0.8 * x + 0.6 * y))
    columns = {"x": x, "y": y, "ux_re": x, "ux_im": y, "uz_re": u.real, "uz_im": -u.imag}
    pd.DataFrame(columns).to_csv(tmp_path / "wave.csv", index=False)
    (tmp_path / "case.toml").write_text(WAVE)
    return tmp_path / "case.toml"


def test_a_wave_case_and_its_direct_inversion(wave):
    result = fi.run(wave, out=wave.parent / "out")
    assert result.parameter == pytest.approx({"storage": 2500, "loss": 250}, rel=0.03)
    assert fi.run(wave.parent / "out" / "case.toml").parameter == pytest.approx(result.parameter)
    direct = fi.run(wave, {"solver.method": "helmholtz", "posterior.method": "mcmc"})
    assert direct.median == pytest.approx(2500 + 250j, rel=0.01)
    assert "[posterior] is not used" in direct.warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", frequency = 60", "", "needs frequency"),
        ("density = 1000", "density = 0", "model.density"),
        ("parameter.space", 'solver.linear = "iterative"\nparameter.space', "direct solver"),
        (
            "parameter.space",
            'reactions = [{ boundary = "left" }]\nparameter.space',
            "Give its value",
        ),
    ],
)
def test_a_bad_wave_case_is_refused_by_name(wave, old, new, message):
    wave.write_text(WAVE.replace(old, new))
    with pytest.raises(fi.InputError, match=message):
        fi.run(wave)


def test_an_energy_from_a_file_and_simulated_forces(tmp_path):
    (tmp_path / "law.py").write_text(
        "from ufl import inner\n\ndef hooke(F, c):\n    return c.mu / 2 * (inner(F, F) - 3)\n"
    )
    (tmp_path / "case.toml").write_text("""
        model = { name = "hyperelasticity", plane = "stress", energy = "law.py:hooke" }
        mesh.cells = [2, 2]
        boundary.left.displacement = [0, "free"]
        boundary.bottom.displacement = ["free", 0]
        boundary.right.displacement = [1, "free"]
        reactions = [{ boundary = "right", component = "x" }]
        data = { truth = { mu = 3 }, points = [3, 3] }
        parameter.initial = { mu = 1 }
    """)
    result = fi.run(tmp_path / "case.toml")
    assert result.parameter == pytest.approx({"mu": 3})
    assert result.reactions.measured[0] == pytest.approx(3 * (2 - 1 / 4))
    (tmp_path / "law.py").write_text("def hooke(F):\n    return 0\n")
    with pytest.raises(fi.InputError, match=r"hooke\(F\) cannot be called with \(F, c\): too many"):
        fi.run(tmp_path / "case.toml")
