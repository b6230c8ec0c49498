"""The progress of an adaptive run: the cells refined so far, and the last finished iterate."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from scipy.spatial import KDTree

from fem_inverse.adaptivity.kkt import DiscreteKKT, KKTPoint, KKTVector
from fem_inverse.arrays import Array
from fem_inverse.errors import SolveError
from fem_inverse.fem.spaces import cell_centres
from fem_inverse.io.checkpoints import Checkpoint
from fem_inverse.multilevel.listed_places import from_places
from fem_inverse.multilevel.snapshots import Snapshots
from fem_inverse.parallel import gather_rows, global_sum


@dataclass
class Restart:
    """Refinement does not depend on the ranks, so a mesh is kept as the marks that made it.

    All calls are collective.
    """

    checkpoint: Checkpoint
    _finished: tuple[KKTPoint, str] | None = None

    def finish(self, point: KKTPoint, history: Sequence[dict[str, Any]]) -> None:
        """Take in the last iterate on a mesh."""
        if self.checkpoint.path:
            self._finished = point, json.dumps(history, default=float)
            self.save()

    def save(self, *, now: bool = False) -> None:
        if self._finished is not None:
            comm = self._finished[0].kkt.refined_mesh.mesh.comm
            self.checkpoint.save(comm, "adapt", self._contents, now=now)

    def _contents(self) -> dict[str, Any]:
        assert self._finished is not None
        point, history = self._finished
        snapshots, refined = Snapshots(point.kkt.space), point.kkt.refined_mesh
        return {
            **{
                f"marks_{k}": gather_rows(refined.mesh.comm, x) for k, x in enumerate(refined.marks)
            },
            "space": snapshots.identity,
            "vectors": [snapshots.take(point.w.u), snapshots.take(point.w.lam)],
            "history": history,
        }

    def recall(self, first: KKTPoint) -> tuple[KKTPoint, list[dict[str, Any]]] | None:
        """The saved iterate on its mesh with the history, or None if nothing was saved."""
        refined_mesh = first.kkt.refined_mesh
        saved = self.checkpoint.load(refined_mesh.mesh.comm, "adapt")
        if saved is None:
            return None
        history = json.loads(str(saved["history"]))
        last = history[-1]
        for k in range(sum(key.startswith("marks_") for key in saved)):
            marks = saved[f"marks_{k}"]
            refined_mesh = refined_mesh.refined(
                self._cells(refined_mesh.mesh, marks) if len(marks) else None
            )
        kkt = DiscreteKKT(first.kkt.forms, refined_mesh)
        fields = self._fields(kkt.space, saved)
        if fields is None or len(last["control"]) != len(first.w.q):
            raise self.checkpoint.refusal()
        try:
            w = KKTVector(fields[0], np.array(last["control"], float), fields[1])
            point = KKTPoint(kkt, w).checked()
        except SolveError:
            raise self.checkpoint.refusal() from None
        # The residual of the state tells another equation from the one that was being solved.
        goal = last["objective" if "numbers" in last else "goal"]
        same = np.allclose((point.goal, point.objective), (goal, last["objective"]), 1e-8, 0)
        if not same or point.residual.lam.norm() > 10 * last["residual"] + 1e-9 * point.w.u.norm():
            raise self.checkpoint.refusal()
        return point, history

    def _fields(self, space: FunctionSpace, saved: Any) -> list[PETSc.Vec] | None:
        if saved["format"] < 3:
            return from_places(space, saved["places"], saved["fields"])
        snapshots = Snapshots(space)
        if not np.array_equal(saved["space"], snapshots.identity):
            return None
        vectors = [snapshots.blank(), snapshots.blank()]
        self.checkpoint.fill(space.mesh.comm, saved, vectors)
        return [*map(snapshots.restore, vectors)]

    def _cells(self, mesh: Mesh, marks: Array) -> Array:
        if marks.shape[1] != mesh.geometry.dim or not mesh.ufl_cell().is_simplex:
            raise self.checkpoint.refusal()
        distances = KDTree(marks).query(cell_centres(mesh))[0]
        cells = np.flatnonzero(distances <= 1e-13 * abs(marks).max()).astype(np.int32)
        if global_sum(mesh.comm, len(cells)) != len(marks):
            raise self.checkpoint.refusal()
        return cells
