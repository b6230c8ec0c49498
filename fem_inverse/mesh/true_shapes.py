"""The true shape of a curved boundary, which the straight edges of a mesh only approach."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.io.formulas import Formula
from fem_inverse.mesh.gmsh_files import middles_on_script

type Shape = Callable[[Array], Array]
"""From the ends of edges (n, 2, dim) to their middles on it. NaN for an edge that is not on it."""

SCRIPTED: WeakKeyDictionary[Mesh, Shape] = WeakKeyDictionary()
"""The shapes of the meshes that were made from a gmsh script."""

_ON_IT = 1e-3  # of an edge's length, by which its ends may miss a surface
_STEPS = 30


def scripted(file: Path, parameters: Mapping[str, float], scale: float) -> Shape:
    file, parameters = file.absolute(), dict(parameters)
    return lambda edges: scale * middles_on_script(file, parameters, edges / scale)


def level_sets(given: str | Sequence[str]) -> Shape:
    """The surfaces on which formulas vanish. An edge that lies on several stays on all."""
    texts = [given] if isinstance(given, str) else given
    if not (isinstance(texts, list | tuple) and all(isinstance(own, str) for own in texts)):
        raise InputError(f'geometry must be formulas such as "x**2 + y**2 - 1", not {given!r}.')
    if any("=" in text and "where" not in text for text in texts):
        raise InputError(
            'geometry is no equation. Move its right side over, as in "x**2 + y**2 - 1".'
        )
    formulas = [Formula(text) for text in texts]

    def middles(edges: Array) -> Array:
        found, lengths = edges.mean(axis=1), np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
        holds = np.zeros((len(formulas), len(edges)), dtype=bool)
        for on, formula in zip(holds, formulas, strict=True):
            gaps = [np.linalg.norm(_step(formula, edges[:, k], lengths), axis=1) for k in (0, 1)]
            on[:] = np.maximum(*gaps) <= _ON_IT * lengths
        for _ in range(_STEPS):
            for on, formula in zip(holds, formulas, strict=True):
                found[on] += np.nan_to_num(_step(formula, found[on], lengths[on]))
        return np.where(holds.any(axis=0)[:, None], found, np.nan)

    return middles


def _step(formula: Formula, points: Array, lengths: Array) -> Array:
    """Newton's, towards where the formula vanishes."""
    shifts = 1e-4 * lengths[:, None] * np.eye(points.shape[1])[:, None]
    slopes = np.array([formula((points + h).T) - formula((points - h).T) for h in shifts])
    slopes /= 2e-4 * lengths
    with np.errstate(all="ignore"):
        return np.asarray(-(formula(points.T) * slopes / np.square(slopes).sum(axis=0)).T)
