"""What `identify` does for shear waves: it finds its own start, and judges the mesh."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import inf, sqrt
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.distributed.order import global_median
from fem_inverse.doubts import doubt
from fem_inverse.errors import FemInverseError, InputError
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.spaces import cell_size, components
from fem_inverse.identification.data import PointData
from fem_inverse.identification.helmholtz.inversion import HelmholtzInversion, helmholtz_inversion
from fem_inverse.identification.problem import InverseProblem, ProblemPoint
from fem_inverse.pde.model import Model

_DAMPING = 0.01, 1.0  # the range of a start's loss over its storage
_CELLS = {1: 10.0, 2: 3.0}  # to a wavelength, by degree. With fewer, storage is off by over 3 %.
_VANISHED = 1e-3  # loss over storage


def direct_inversion(
    models: Sequence[Model], data: Sequence[Sequence[Any]], *, needed: bool
) -> HelmholtzInversion | None:
    """That of all load cases' images, if they are waves and have one. Collective."""
    images = [
        (wave, each)
        for model, kinds in zip(models, data, strict=True)
        if (wave := model.material.wave)
        for each in kinds
        if isinstance(each, PointData) and each.complex
    ]
    try:
        if not images or len({wave.density for wave, _ in images}) > 1:
            raise InputError("A Helmholtz inversion needs complex PointData, and one density.")
        return helmholtz_inversion(
            [each for _, each in images],
            frequency=[wave.frequency for wave, _ in images],
            density=images[0][0].density,
            curl=None if images[0][0].curl else False,
            comm=models[0].comm,
        )
    except InputError as error:
        if needed:
            raise InputError(f"Give initial, since no start can be found. {error}") from None
        return None


def lacks_start(model: Model, initial: Any) -> bool:
    if initial is None and not model.material.wave:
        raise InputError("Give initial, the parameter to start from. Only waves need none.")
    partial = isinstance(initial, Mapping) and not {*model.parameters.names} <= {*initial}
    return initial is None or bool(partial and model.material.wave)


def first_moduli(
    blocks: Blocks, direct: HelmholtzInversion, initial: Any, lower: Any, upper: Any
) -> dict[str, Any]:
    """The medians of a direct inversion within the bounds, where `initial` has no value."""
    if not (storage := direct.median.real) > 0:
        raise InputError("Give initial: the Helmholtz inversion finds no wave in the data.")
    damping = float(np.clip(abs(direct.median.imag) / storage, *_DAMPING))
    low, high = (
        blocks.vector({} if side is None else side, name, missing=far)
        for name, side, far in (("lower", lower, -inf), ("upper", upper, inf))
    )
    found = {}
    for block in blocks:
        value = storage * (damping if block.name == "loss" else 1.0)
        least, most = blocks.part(low, block).max()[1], blocks.part(high, block).min()[1]
        found[block.name] = min(max(value, least), most)
    return found | dict(initial or {})


def better_start(
    problem: InverseProblem, start: PETSc.Vec, direct: HelmholtzInversion, lower: Any, upper: Any
) -> PETSc.Vec:
    """The medians of a direct inversion in place of a uniform start, if they fit better.

    From a modulus that is off by half, the first steps make wild fields and take most of the time.
    """
    parts = [problem.blocks.part(start, block) for block in problem.blocks]
    if all(part.min()[1] == part.max()[1] for part in parts):
        with suppress(FemInverseError):
            other = problem.vector(first_moduli(problem.blocks, direct, None, lower, upper))
            best = min(problem.at(start), problem.at(other), key=lambda point: point.misfit)
            problem._judged[:] = [best]
            return best.m
    return start


def judge_waves(point: ProblemPoint, direct: HelmholtzInversion | None) -> None:
    """Doubt a mesh that cannot carry the shortest wave, and a loss that has vanished."""
    problem, blocks, model = point.problem, point.problem.blocks, point.problem.model
    waves = [own.material.wave for own in problem.experiments.models if own.material.wave]
    if not waves:
        return
    medians = {
        each.name: global_median(model.comm, point.parameter.array_r[blocks.slices[each]])
        for each in blocks
    }
    # The fit on too coarse a mesh may be anything, and noise makes the direct inversion too soft.
    moduli = [abs(direct.median) / direct.coherence] if direct else []
    moduli += [medians["storage"]] if "storage" in medians else []
    wave = max(waves, key=lambda each: each.frequency**2 * each.density)
    length = sqrt(abs(min(moduli, default=inf)) / wave.density) / wave.frequency
    degree = components(model.state_space)[0].element.embedded_subdegree
    if (cells := length / cell_size(model.mesh)) < (wanted := _CELLS.get(degree, 6 / degree)):
        doubt(
            model.comm,
            "The mesh is too coarse for the wavelength: at %g Hz a wave is %.3g long, which is "
            "%.2g cells, and elements of degree %d need at least %g. Use more cells.",
            *(wave.frequency, length, cells, degree, wanted),
        )
    if medians.get("loss", inf) < _VANISHED * medians.get("storage", 0.0):
        doubt(
            model.comm,
            "The loss has fallen to almost zero. Unless the body is that elastic, the data may "
            "follow the other sign convention, exp(-i omega t): conjugate them. Or the model may "
            "not suit them, as a plane one does not suit a slice through a solid.",
        )
