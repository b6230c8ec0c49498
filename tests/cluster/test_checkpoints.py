import itertools

import numpy as np
import pytest
from mpi4py import MPI
from ufl import dx

import fem_inverse as fi
from fem_inverse.fem.spaces import new_vector
from fem_inverse.io.archives import read_archive
from fem_inverse.multilevel.snapshots import Snapshots
from fem_inverse.parallel import on_root
from fem_inverse.petsc.algebra import gather

from dolfinx import fem  # isort: skip

WORLD = MPI.COMM_WORLD


def run(path, comm, cells=8, **options):
    model = fi.diffusion(fi.box([[0, 0], [1, 1]], cells, comm=comm), source=1, values={"all": 0})
    data = fi.simulate(model, "1 + x", points=np.random.default_rng(0).random((200, 2)))
    return fi.identify(model, data, initial=1.0, weight=1e-8, checkpoint=path, **options)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize(
    ("cell", "element"),
    [("tetrahedron", ("P", 3, (2,))), ("hexahedron", ("Q", 3)), ("tetrahedron", ("DG", 1))],
)
def test_a_snapshot_is_the_same_on_any_ranks(cell, element):
    taken = []
    for comm in MPI.COMM_SELF, WORLD:
        space = fem.functionspace(fi.box([[0] * 3, [1, 2, 0.3]], 3, cell, comm=comm).mesh, element)
        u, snapshots = fem.Function(space), Snapshots(space)
        u.interpolate(
            lambda x, n=space.value_size: np.sin([x.T @ [1, 2.3, 7.1] + k for k in range(n)])
        )
        snapshot = snapshots.take(vector := new_vector(space, u.x.array))
        assert snapshots.restore(snapshot).equal(vector)
        taken.append((snapshots.identity.tolist(), gather(snapshot)))
    assert taken[0][0] == taken[1][0] and taken[0][1] == pytest.approx(taken[1][1], abs=1e-13)


@pytest.mark.parallel([1, 2, 3])
def test_a_checkpoint_has_one_number_an_unknown_and_passes_between_ranks(folder):
    path = folder / "run:1.npz"
    first = run(path, WORLD, 40, max_iterations=1, continuation=False)
    assert [*folder.iterdir()] == [path] and path.stat().st_size < 8 * 41**2 + 5000
    second = on_root(WORLD, lambda: run(path, MPI.COMM_SELF, 40, max_iterations=1).history)
    history = run(path, WORLD, 40, max_iterations=1).history
    assert len(history) == 4 and history.objective[1] == first.objective
    assert history.objective.is_monotonic_decreasing
    assert second is None or history.objective[2] == second.objective[2]


class Cut(Exception):
    pass


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("search", ["l-curve", "multipliers"])
def test_a_long_search_keeps_few_iterates_and_goes_on_by_its_notes(search, folder, monkeypatch):
    for name in "_PAUSE", "_THRIFT":
        monkeypatch.setattr(f"fem_inverse.io.checkpoints.{name}", 0)

    def solve(comm, **options):
        model = fi.diffusion(fi.box([0, 1], 400, comm=comm), source=1, values={"left": 0})
        if search == "multipliers":
            limit = fi.Constraint(lambda u, a: a * dx, equal=1)
            keywords = {"initial": 0.5, "lower": 0.1, "constraints": [limit], **options}
            return fi.minimize(model, lambda u, a: u * dx, constraint_tolerance=1e-10, **keywords)
        data = fi.simulate(model, "1 + sin(5*x)^2", noise=1e-4)
        return fi.identify(model, data, initial=1.0, weight=search, **options)

    def cut(row):
        if next(count) == len(whole.history) - 2:
            raise Cut

    def first_part():
        with pytest.raises(Cut):
            solve(MPI.COMM_SELF, checkpoint=path, callback=cut)

    whole, path, count, rows = solve(WORLD), folder / "run.npz", itertools.count(), []
    on_root(WORLD, first_part)
    saved = read_archive(path)
    assert len(saved["weights"]) > len(saved["checksums"]) == 6
    resumed = solve(WORLD, checkpoint=path, callback=rows.append)
    assert resumed.converged and resumed.objective == pytest.approx(whole.objective, rel=1e-7)
    assert len(rows) <= 4 and resumed.details["solves"] < whole.details["solves"] / 3


@pytest.mark.parallel([1, 2])
def test_damage_and_another_mesh_are_refused_on_every_rank(folder):
    run(path := folder / "run.npz", WORLD, max_iterations=1)
    with pytest.raises(fi.InputError, match="another problem or mesh"):
        run(path, WORLD, 9)
    whole = WORLD.bcast(path.read_bytes())
    for damaged in whole[:100] + b"\xff" + whole[101:], whole[:-50], whole[40:]:
        on_root(WORLD, lambda damaged=damaged: path.write_bytes(damaged))
        with pytest.raises(fi.InputError, match="is damaged"):
            run(path, WORLD)


@pytest.mark.parallel([1, 2])
def test_a_full_disk_costs_only_the_checkpoint(folder, monkeypatch, caplog):
    run(path := folder / "run.npz", WORLD, max_iterations=1)
    before = path.read_bytes()

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.posix_fallocate", full)
    assert run(path, WORLD).converged
    assert path.read_bytes() == before and [*folder.iterdir()] == [path]
    assert WORLD.rank or caplog.text.count("No space left") == 1


KILLED = f"""
import os, runpy, signal
from mpi4py import MPI
from fem_inverse.io import vectors

run, checksums = runpy.run_path({__file__!r})["run"], vectors.checksums
run("run.npz", MPI.COMM_WORLD, max_iterations=1)

class Dying:
    def __init__(self, vector):
        self.size, self.vector = vector.size, vector

    def view(self, viewer):
        if MPI.COMM_WORLD.rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        self.vector.view(viewer)

write = vectors.write_vectors
vectors.write_vectors = lambda path, comm, own: write(path, comm, [*map(Dying, own)])
run("run.npz", MPI.COMM_WORLD)
"""


def test_a_kill_during_a_parallel_write_leaves_the_last_checkpoint(tmp_path, launch, caplog):
    assert launch(2, "-c", KILLED, check=False).returncode
    assert len([*tmp_path.glob(".run.npz.*.partial")]) == 1
    with caplog.at_level("INFO", "fem_inverse"):
        resumed = run(tmp_path / "run.npz", WORLD)
    assert "Going on from" in caplog.text and [*tmp_path.iterdir()] == [tmp_path / "run.npz"]
    assert resumed.objective == pytest.approx(run(None, WORLD).objective, rel=1e-7)
