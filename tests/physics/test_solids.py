"""Constants from fields and forces, against the closed forms of uniform deformations."""

import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_submesh, locate_entities
from scipy.optimize import brentq

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long
GRID = np.indices((7, 5)).reshape(2, -1).T / [3, 4]
CONSTANT = {"parameter_space": "constant"}


def strip(cells=(4, 2)):
    return fi.box([[0, 0], [2, 1]], cells)


def rollers(pull):
    return {"left": [0, None], "bottom": [None, 0], "right": [pull, None]}


def moved(points, shift, turn):
    return shift + turn * points[:, ::-1] * [-1, 1]


def plate(domain, **keywords):
    law = {"unknowns": ["young", "poisson"], "plane": "stress", **CONSTANT}
    return fi.elasticity(domain, **law | keywords)


@both
@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_young_and_poisson_from_a_field_and_a_force(plane):
    E, nu = (70e3, 0.33) if plane == "stress" else (70e3 / (1 - 0.33**2), 0.33 / 0.67)
    model = plate(strip(), plane=plane, thickness=3, displacements=rollers(0.002), unit="MPa")
    data = [fi.PointData(GRID, GRID * [1e-3, -nu * 1e-3]), fi.Reaction("left", "x", -3e-3 * E)]
    result = fi.identify(model, data, initial={"young": 1e4, "poisson": 0.0})
    assert result.parameter == pytest.approx({"young": 70e3, "poisson": 0.33}, rel=1e-7)
    assert result.reactions.fitted[0] == pytest.approx(-3e-3 * E)
    assert not result.warnings and result.points_used == len(GRID)


def test_a_reaction_counts_by_its_noise():
    model = plate(strip(), displacements=rollers(0.002))
    data = [
        fi.PointData(GRID, GRID * [1e-3, -3e-4], noise=1e-5),
        fi.Reaction("right", "x", 9, noise=0.5),
    ]
    problem = fi.InverseProblem(model, data)
    J = problem.at(problem.vector({"young": 1e4, "poisson": 0.3})).value
    assert pytest.approx((1e-5 / 0.5) ** 2 * (10 - 9) ** 2 / (2 * len(GRID)), rel=1e-9) == J


@both
def test_each_load_case_of_a_floating_plate_has_its_own_rigid_motion():
    domain, models, data = strip(), [], []
    for stress, shift, turn in (100, [1.0, -2.0], 1e-3), (-50, [0.0, 0.3], -2e-3):
        pulls = {"left": [-stress, 0], "right": [stress, 0]}
        models.append(plate(domain, tractions=pulls, floating=True))
        u = GRID * [1, -0.3] * stress / 2e4 + moved(GRID, shift, turn)
        data.append(fi.PointData(GRID, u, rigid_motion=True))
    result = fi.identify(models, data, initial={"young": 1e5, "poisson": 0.1})
    assert result.parameter == pytest.approx({"young": 2e4, "poisson": 0.3}, rel=1e-7)
    assert result.rms_residual < 1e-9 and not result.warnings
    rotations = [each["rotation"][0] for each in result.details["rigid_motion"]]
    assert rotations == pytest.approx([1e-3, -2e-3])


@both
def test_constants_by_region_and_their_table(tmp_path):
    mesh = strip().mesh
    sides = {"soft": lambda x: x[0] < 1.01, "hard": lambda x: x[0] > 0.99}
    domain = fi.Domain.from_mesh(
        mesh, regions={k: locate_entities(mesh, 2, f) for k, f in sides.items()}
    )
    law = {"unknowns": "young", "poisson": 0.0, "parameter_space": "regions", "unit": "kPa"}
    model = plate(domain, displacements=rollers(0.04), **law)
    u = np.c_[np.interp(GRID[:, 0], [0, 1, 2], [0, 0.03, 0.04]), 0 * GRID[:, 1]]
    result = fi.identify(model, [fi.PointData(GRID, u), fi.Reaction("right", "x", 0.3)], initial=5)
    assert result.parameter["young"] == pytest.approx({"soft": 10, "hard": 30})
    if contents := result.gather():
        assert contents.tables["regions"].values.tolist() == [
            ["soft", pytest.approx(1), pytest.approx(10)],
            ["hard", pytest.approx(1), pytest.approx(30)],
        ]
        assert "young[hard] = 30 kPa" in contents.answer
        assert next(p for p in contents.pictures if p.name == "reactions").draw().axes


def test_an_orthotropic_plate_from_pulls_at_three_angles():
    truth, domain, models, data = {"e1": 40, "e2": 9, "g12": 4, "nu12": 0.3}, strip(), [], []
    compliance = np.array([[1 / 40, -0.3 / 40, 0], [-0.3 / 40, 1 / 9, 0], [0, 0, 1 / 4]])
    for angle in 0, 30, 90:
        c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        along, across, shear = compliance @ [c * c, s * s, -c * s] / 100
        turn = np.array([[c, s], [-s, c]])
        strain = turn.T @ [[along, shear / 2], [shear / 2, across]] @ turn
        pulls = {"left": [-0.01, 0], "right": [0.01, 0]}
        models.append(fi.orthotropic_plate(domain, angle=angle, tractions=pulls, floating=True))
        data.append(fi.PointData(GRID, GRID @ strain, rigid_motion=True))
    start = {"e1": 20, "e2": 20, "g12": 8, "nu12": 0.1}
    assert fi.identify(models, data, initial=start).parameter == pytest.approx(truth, rel=1e-6)


def rubber(stretch, c10=0, c01=0, c20=0, c30=0):
    """The nominal stress of an incompressible bar."""
    A = stretch**2 + 2 / stretch - 3
    return 2 * (stretch - stretch**-2) * (c10 + 2 * c20 * A + 3 * c30 * A**2 + c01 / stretch)


@both
@pytest.mark.parametrize(
    "truth",
    [{"c10": 0.3, "c01": 0.1}, pytest.param({"c10": 0.5, "c20": -0.02, "c30": 0.002}, marks=long)],
)
def test_the_laws_of_mooney_and_yeoh_from_a_stretched_sheet(truth):
    domain, models, data = strip(), [], []
    for s in 1.3, 2.0, 3.0:
        sheet = {"plane": "stress", "thickness": 2, "displacements": rollers(2 * s - 2)}
        models.append(fi.hyperelasticity(domain, unknowns=[*truth], **sheet))
        force = fi.Reaction("right", "x", 2 * rubber(s, **truth))
        data.append([fi.PointData(GRID, GRID * [s - 1, s**-0.5 - 1]), force])
    result = fi.identify(models, data, initial=dict.fromkeys(truth, 0.0) | {"c10": 1})
    assert result.parameter == pytest.approx(truth, rel=1e-6) and not result.warnings


@long
def test_a_floating_sheet_under_large_tractions():
    pulls = {"left": [-rubber(1.8, 0.4), 0], "right": [rubber(1.8, 0.4), 0]}
    model = fi.hyperelasticity(strip(), plane="stress", tractions=pulls, floating=True)
    data = fi.PointData(GRID, GRID * [0.8, 1.8**-0.5 - 1] + [3, 1], rigid_motion=True)
    assert fi.identify(model, data, initial=1).parameter["c10"] == pytest.approx(0.4, rel=1e-6)


@long
@both
def test_a_nearly_incompressible_cube():
    grips = {"left": [0, None, None], "front": [None, 0, None], "bottom": [None, None, 0]}
    grips["top"] = [None, None, -0.3]
    cube = fi.box([[0] * 3, [1] * 3], 2)
    model = fi.hyperelasticity(cube, unknowns=["c10"], c01=0.2, displacements=grips)
    force = fi.Reaction("top", "z", rubber(0.7, 0.5, 0.2))
    assert fi.identify(model, force, initial=2).parameter["c10"] == pytest.approx(0.5, rel=1e-6)


def test_an_energy_of_ones_own():
    def energy(F, c):
        J = ufl.det(F)
        return c.mu / 2 * (ufl.inner(F, F) - 3 - 2 * ufl.ln(J)) + c.lam / 2 * ufl.ln(J) ** 2

    across = brentq(lambda t: 2 * (t * t - 1) + 5 * np.log(1.5 * t), 0.1, 1)
    stress = 2 * (1.5 - 1 / 1.5) + 5 * np.log(1.5 * across) / 1.5
    model = fi.hyperelasticity(
        strip(), unknowns=["mu", "lam"], energy=energy, displacements=rollers(1)
    )
    data = [fi.PointData(GRID, GRID * [0.5, across - 1]), fi.Reaction("right", "x", stress)]
    assert fi.identify(model, data, initial=1).parameter == pytest.approx({"mu": 2, "lam": 5})


@both
@pytest.mark.parametrize("loss", [{}, {"loss": "huber", "huber_width": 0.01}])
@pytest.mark.parametrize("law", ["linear", pytest.param("rubber", marks=long)])
def test_taylor_rates_with_reactions_and_rigid_motion(law, loss):
    grips, domain = {"left": [0, 0], "right": [0.3, 0.1]}, strip()
    if law == "linear":
        spaces = {"young": "field", "poisson": "constant"}
        model, at = (
            plate(domain, displacements=grips, parameter_space=spaces),
            {"young": "2 + x", "poisson": 0.3},
        )
    else:
        at = {"c10": 1, "c20": 0.5, "bulk": 4}
        model = fi.hyperelasticity(domain, unknowns=[*at], displacements=grips)
    u = GRID * [0.15, -0.03] + moved(GRID, [1, 2], 0.1) + 0.01 * np.sin(7 * GRID)
    forces = [
        fi.Reaction("right", "x", 1.0, noise=0.3),
        fi.Reaction("left", [1, 2], 0.1, noise=0.1),
    ]
    data = [fi.PointData(GRID, u, noise=0.01, rigid_motion=True), *forces]
    for each in data[:1], data:
        problem = fi.InverseProblem(model, each, **loss)
        rates = fi.taylor_test(problem, problem.vector(at), step=0.004)
        assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.1)
        assert rates.asymmetry < 1e-8


def test_doubtful_constants_are_told():
    def warnings(model, u, *more, **keywords):
        data = [fi.PointData(GRID, u, **keywords), *more]
        return " ".join(fi.identify(model, data, initial={"young": 5, "poisson": 0.2}).warnings)

    held = plate(strip(), displacements=rollers(0.002))
    assert "The scale of young is not determined" in warnings(held, GRID * [1e-3, -3e-4])
    force, other = fi.Reaction("right", "x", 1), fi.Reaction("left", "x", -2)
    assert "poisson, is at its upper bound" in warnings(held, GRID * [1e-3, -7e-4], force)
    assert "misses the reaction on right" in warnings(held, GRID * [1e-3, -3e-4], force, other)
    turned = GRID * [1e-3, -3e-4] + moved(GRID, 0, 0.02)
    assert "turned by 1.15 degrees" in warnings(held, turned, force, rigid_motion=True)


@both
def test_bad_solids_are_refused_by_name():
    domain, field = strip(), fi.PointData(GRID, GRID)
    held, start = plate(domain, displacements=rollers(1)), {"young": 1, "poisson": 0.2}
    for message, call in {
        "'top' is not held": lambda: fi.identify(
            held, [field, fi.Reaction("top", "y", 1)], initial=start
        ),
        "right, along y.*not held": lambda: fi.identify(
            held, fi.Reaction("right", "y", 1), initial=start
        ),
        "one of x, y": lambda: fi.identify(held, fi.Reaction("right", "z", 1), initial=start),
        "poisson must lie from": lambda: fi.identify(
            held, field, initial={"young": 1, "poisson": 0.6}
        ),
        "Give initial": lambda: fi.identify(held, field),
        "both known and unknown": lambda: plate(domain, poisson=0.3),
        "rigid_motion": lambda: plate(domain, tractions={"right": [1, 0]}),
        "cannot balance": lambda: plate(domain, tractions={"right": [1, 0]}, floating=True).solve(
            start
        ),
        "Leave bulk": lambda: fi.hyperelasticity(domain, plane="stress", bulk=3),
        "needs g12": lambda: fi.orthotropic_plate(domain, unknowns=["e1", "e2"], nu12=0.3),
    }.items():
        with pytest.raises(fi.InputError, match=message):
            call()


@pytest.mark.parametrize("law", [plate, fi.orthotropic_plate, fi.hyperelasticity])
def test_a_surface_in_space_is_refused(law):
    cube = fi.box([[0, 0, 0], [1, 1, 1]], 1)
    wall = fi.Domain.from_mesh(create_submesh(cube.mesh, 2, cube.facets("front"))[0])
    with pytest.raises(fi.InputError, match="surface in space"):
        law(wall, displacements={"left": 0})


def wobble(size):
    return size * np.random.default_rng(0).normal(size=GRID.shape)


def test_a_load_of_the_wrong_sign_is_named_first():
    start, field = {"young": 1e4, "poisson": 0.3}, GRID * [1e-3, -3e-4] + wobble(1e-6)
    held = plate(strip(), displacements=rollers(0.002))
    data = [fi.PointData(GRID, field, noise=1e-6), fi.Reaction("right", "x", -70, noise=0.1)]
    assert "Check its sign" in fi.identify(held, data, initial=start).warnings[0]
    pushed = plate(strip(), tractions={"left": [70, 0], "right": [-70, 0]}, floating=True)
    data = fi.PointData(GRID, field, rigid_motion=True)
    warnings = fi.identify(pushed, data, initial=start, transform={"young": "log"}).warnings
    assert "hardly deforms" in warnings[0] and "Give a measured force" not in " ".join(warnings)


def test_a_noise_in_another_unit_is_doubted_and_the_thickness_is_stated():
    model = plate(strip(), displacements=rollers(0.002))
    field = fi.PointData(GRID, GRID * [1e-3, -3e-4] + wobble(1e-6), noise=1e-4)
    data = [field, fi.Reaction("right", "x", 70, noise=0.1)]
    result = fi.identify(model, data, initial={"young": 1e4, "poisson": 0.2})
    assert "times the stated noise. Give the noise in the unit" in result.warnings[0]
    assert "a thickness of 1." in result.gather().answer


def test_a_shear_modulus_of_zero_is_doubted():
    model = fi.hyperelasticity(strip(), unknowns=["c10", "c01"], displacements=rollers(0.2))
    held = {"c10": 1.0, "c01": -0.99}
    data = fi.PointData(GRID, GRID * [0.1, 1 / 1.1 - 1])
    result = fi.identify(model, data, initial=held, lower=held, upper=held)
    assert any('plane = "stress"' in warning for warning in result.warnings)
