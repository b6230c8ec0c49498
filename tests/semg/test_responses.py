"""A small limb: the forward model, the store, the user's own mesh, and bad input."""

import hashlib
import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import fem_inverse as fi
from fem_inverse import semg
from fem_inverse.mesh.files import find_mesh
from fem_inverse.semg.forward import responses as module, store
from fem_inverse.semg.forward.conductor import mesh_limb
from fem_inverse.semg.source import nodes, wave_matrix

LIMB = semg.Limb(length=0.08, radius=0.02, fat=0.003, bone_radius=0.004, bone_offset=-0.005)
GRID = semg.Electrodes.grid(2, 3)
SIZE, TIMES = 0.003, np.linspace(0, 0.008, 40)
FIBRE = semg.Fibre.straight([0.001, 0.001, 0.011], [1, 0.05, 0], [0.02, 0.025])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("responses"))


@pytest.fixture(scope="module")
def responses(folder):
    return semg.impulse_responses(LIMB, GRID, size=SIZE, store=folder)


def signals(responses):
    return responses.simulate(FIBRE, semg.Source(), TIMES).values


def forbid_meshing(monkeypatch):
    monkeypatch.setattr(module, "mesh_limb", lambda *_: pytest.fail("The limb was meshed."))


def test_the_wave_matrix_conserves_charge_and_integrates_a_known_response():
    source, lengths = semg.Source(onset=1e-3), (0.02, 0.03)
    Q = wave_matrix(source, TIMES, lengths)
    assert abs(Q.sum(axis=1)).max() < 1e-13 * abs(Q).max()

    def potential(behind):  # the integral of the axial current
        q = np.maximum(behind, 0) / source.width
        return 2.3036e-10 * q**3 * np.exp(-q)

    front = source.front(TIMES)
    exact = potential(front - 0.02) - potential(front - 0.03)
    assert_allclose(Q @ nodes(lengths), exact, rtol=1e-4, atol=1e-18)


def test_the_table_has_consistent_derivatives(responses):
    points, step = FIBRE.sampled(np.linspace(-1, 1, 7)), 1e-9 * np.array([1, -2, 3])
    w, slope, bend = responses.table.evaluate(points, 2)
    w2, slope2 = responses.table.evaluate(points + step, 1)
    assert_allclose(w2 - w, np.tensordot(step, slope, 1), atol=1e-5 * abs(w2 - w).max())
    assert_allclose(
        slope2 - slope, np.tensordot(step, bend, 1), atol=1e-5 * abs(slope2 - slope).max()
    )


@pytest.mark.parallel(2)
def test_ranks_agree(responses):
    alone = semg.impulse_responses(LIMB, GRID, size=SIZE, store=False, comm=MPI.COMM_SELF)
    assert_allclose(signals(responses), signals(alone), atol=1e-9 * abs(signals(alone)).max())


@pytest.mark.parallel([1, 2])
def test_a_second_run_loads_what_the_first_stored(responses, folder, monkeypatch):
    forbid_meshing(monkeypatch)
    renamed = semg.Electrodes(GRID.positions, GRID.radius, list("abcdef"))
    again = semg.impulse_responses(LIMB, renamed, size=SIZE, store=folder)
    assert np.array_equal(signals(again), signals(responses))
    assert again.electrodes.names == tuple("abcdef")


def test_the_store_ignores_comments_layout_and_the_solver(responses, folder, tmp_path, monkeypatch):
    script = find_mesh("limb.geo").read_text()
    edited = tmp_path / "limb.geo"
    edited.write_bytes(f"/* new */{script}// more".replace("\n", " \r\n").encode())
    monkeypatch.setattr(semg.forward.responses, "find_mesh", lambda _: edited)
    forbid_meshing(monkeypatch)
    again = semg.impulse_responses(LIMB, GRID, size=SIZE, solver="iterative", store=folder)
    assert np.array_equal(signals(again), signals(responses))

    # The name that the first release gave to such responses.
    facts = vars(LIMB) | {"conductivity": vars(LIMB.conductivity), "degree": 2, "size": SIZE}
    facts |= {"positions": responses.electrodes.positions.tolist(), "disc": GRID.radius}
    text = json.dumps(facts | {"solver": "auto"}, sort_keys=True)
    first = Path(store.__file__).with_name("first_limb.geo").read_bytes()
    name = hashlib.sha256(first + text.encode()).hexdigest()[:32]
    store.write(tmp_path / f"{name}.npz", store.read(next(folder.glob("*.npz"))))
    again = semg.impulse_responses(LIMB, GRID, size=SIZE, store=tmp_path)
    assert np.array_equal(signals(again), signals(responses))

    edited.write_text(script + "Mesh.Algorithm3D = 4;")
    with pytest.raises(pytest.fail.Exception, match="was meshed"):
        semg.impulse_responses(LIMB, GRID, size=SIZE, store=tmp_path)


@pytest.mark.parametrize(
    "change",
    [
        {"limb": replace(LIMB, fat=0.0031)},
        {"limb": replace(LIMB, conductivity=semg.Conductivity(skin=0.5))},
        {"electrodes": semg.Electrodes.grid(2, 3, radius=0.001)},
        {"electrodes": semg.Electrodes.grid(2, 3, spacing=0.007)},
        {"degree": 3},
        {"size": 0.0031},
    ],
)
def test_any_change_misses_the_store(change, responses, folder, monkeypatch):
    forbid_meshing(monkeypatch)
    with pytest.raises(pytest.fail.Exception, match="was meshed"):
        semg.impulse_responses(
            **{"limb": LIMB, "electrodes": GRID, "size": SIZE, **change}, store=folder
        )


@pytest.mark.parametrize("damage", ["cut", "flipped", "rewritten", "empty"])
def test_a_damaged_store_is_rebuilt(damage, responses, folder, tmp_path, monkeypatch, caplog):
    (original,) = folder.glob("*.npz")
    content, path = bytearray(original.read_bytes()), tmp_path / original.name
    content[len(content) // 2] ^= 1
    path.write_bytes({"cut": content[:5000], "empty": b""}.get(damage, content))
    good = module.read(original)
    if damage == "rewritten":
        np.savez(path, **{**np.load(original), "values": 2 * good["values"]})
    monkeypatch.setattr(module, "_compute", lambda *_: good)
    with caplog.at_level(logging.WARNING, "fem_inverse"):
        again = semg.impulse_responses(LIMB, GRID, size=SIZE, store=tmp_path)
    assert "computed again" in caplog.text and np.array_equal(signals(again), signals(responses))
    assert np.array_equal(module.read(path)["values"], good["values"])


@pytest.mark.parallel([1, 2])
def test_the_users_own_mesh_turned_in_space_gives_the_same_signals(responses):
    domain = mesh_limb(LIMB, GRID, SIZE, MPI.COMM_WORLD)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    turn *= np.linalg.det(turn)
    domain.mesh.geometry.x[:] = domain.mesh.geometry.x @ turn + 0.1
    hovering = LIMB.to_space(np.c_[GRID.positions, np.full(6, -0.001)]) @ turn + 0.1
    limb = semg.MeshedLimb(domain, axis=turn[0])
    own = semg.impulse_responses(limb, semg.Electrodes(hovering, GRID.radius))
    y = own.simulate(semg.Fibre(FIBRE.points @ turn + 0.1, 1), semg.Source(), TIMES).values
    assert np.linalg.norm(y - signals(responses)) < 0.03 * np.linalg.norm(y)
    assert_allclose(own.electrodes.positions, GRID.positions, atol=2e-4)
    place = LIMB.from_space(FIBRE.at(0))
    assert_allclose(own.limb.from_space(FIBRE.at(0) @ turn + 0.1), place, atol=3e-4)
    assert_allclose(own.limb.from_space(own.limb.to_space(place)), place, atol=1e-12)
    with pytest.raises(fi.InputError, match="'e00' is off the limb.*0.0005 m are allowed"):
        strict = semg.MeshedLimb(domain, axis=turn[0], snap=5e-4)
        semg.impulse_responses(strict, semg.Electrodes(hovering, GRID.radius))


def test_points_are_rows(responses):
    points = FIBRE.sampled(np.linspace(-1, 1, 4))
    assert np.array_equal(responses.at(points.ravel()), responses.at(points))
    assert np.array_equal(responses.at(points[:1].T), responses.at(points[0]))
    with pytest.raises(fi.InputError, match=r"rows of x, y and z, not of the shape \(3, 4\)"):
        responses.at(points.T)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda: semg.MeshedLimb("arm.msh", axis="x"), "axis must be an array of numbers"),
        (lambda: semg.MeshedLimb("arm.msh", conductivity=0.3), "must be a Conductivity"),
        (lambda: semg.Limb(conductivity={"muscle": 0.3}), "Unknown conductivity 'muscle'"),
        (lambda: semg.Fibre.straight([0, 0, 0], lengths=[1, 2, 3]), "for both halves, or two"),
        (lambda: semg.impulse_responses(LIMB, GRID.positions), "must be Electrodes"),
    ],
)
def test_arguments_of_the_wrong_kind_are_refused_by_name(slip, words):
    with pytest.raises(fi.InputError, match=words):
        slip()


def test_a_mesh_without_the_groups_is_refused():
    limb = semg.MeshedLimb(fi.box([[0, 0, 0], [0.1, 0.1, 0.1]], 2))
    with pytest.raises(fi.InputError, match="physical volume 'muscle'"):
        semg.impulse_responses(limb, semg.Electrodes([[0.05, 0.05, 0.1]], 0.002))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("positions", "words"),
    [
        ([[0, 0], [0.003, 0]], "'e00' and 'e01' overlap"),
        ([[0, 0.062], [0, -0.062]], "'e00' and 'e01' overlap"),
        ([[0, 0], [0.039, 0]], "'e01'.*off the limb"),
        ([[0, 0], [0, 8]], "'e01'.*off the limb"),
        ([[0, 0, 0.02], [0, 0, 0.03]], "'e01' is off the limb"),
    ],
)
def test_bad_electrodes_are_refused_before_meshing(positions, words, monkeypatch):
    forbid_meshing(monkeypatch)
    with pytest.raises(fi.InputError, match=words):
        semg.impulse_responses(LIMB, semg.Electrodes(positions, 0.002))


@pytest.mark.long
def test_a_ring_of_electrodes_is_imprinted_all_around():
    """By symmetry, each sees the same potential on the limb's axis side of the muscle."""
    limb, y = replace(LIMB, bone_offset=0.0), np.pi * 0.02 * np.linspace(-1, 1, 7)[1:]
    ring = semg.impulse_responses(
        limb, semg.Electrodes(np.c_[0 * y, y], 0.002), degree=3, size=0.002, store=False
    )
    below = ring.at(limb.to_space(np.c_[0 * y, y, 0 * y + 0.008])).diagonal()
    assert_allclose(below, below.mean(), rtol=0.01)


@pytest.mark.long
def test_meshing_leaves_the_users_gmsh_model_alone():
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        cells = {
            mesh_limb(LIMB, GRID, SIZE, MPI.COMM_SELF).mesh.topology.index_map(3).size_global
            for _ in range(2)
        }
        assert len(cells) == 1
        assert gmsh.model.getCurrent() == "mine" and gmsh.model.getEntities(3) == [(3, 1)]
    finally:
        gmsh.finalize()
