"""G = -sum density omega^2 q conj(lap q) / sum |lap q|^2, where q is the motion or its curl.

This takes G to be uniform around each pixel. Both q and lap q are blurred after they are
differenced, so the equation holds up to the rim of the image.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from math import pi
from time import perf_counter
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import ndimage

from fem_inverse.arrays import Array
from fem_inverse.doubts import doubt, doubting
from fem_inverse.errors import InputError, require_number
from fem_inverse.identification.data import PointData
from fem_inverse.identification.helmholtz.raster import Raster
from fem_inverse.identification.helmholtz.result import HelmholtzInversion
from fem_inverse.io.points.roles import component_index
from fem_inverse.io.units import canonical
from fem_inverse.parallel import from_root
from fem_inverse.pde.material import Wave

__all__ = ["HelmholtzInversion", "helmholtz_inversion"]

_BLURS = 0.5, 0.7, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0  # pixels
# Noise in lap q lowers |G| by about the part of lap q that q does not explain.
_COHERENT = 0.99
# The loss over storage that no noise explains: in clean images, and in poor ones.
_NEGATIVE = 0.004, 0.1
_FEWEST = 100  # points, from which the differences say anything of the loss
_BLANK = 0.1  # of the points, which is more than a held boundary has


class _Maps(NamedTuple):
    modulus: Array
    coherence: float


@doubting
def helmholtz_inversion(
    data: PointData | Sequence[PointData],
    *,
    frequency: float | Sequence[float],
    density: float,
    blur: float | None = None,
    curl: bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> HelmholtzInversion:
    """Storage and loss modulus at each pixel, straight from wave images. Collective.

    It takes no time, but it blurs edges, and noise makes it too soft. `identify` starts from its
    median. The motion is Re[u exp(+i omega t)], as in `harmonic_elasticity`.

    Parameters
    ----------
    data, frequency
        Complex data and their frequency, or a list of each. Points that lie on no grid are
        resampled.
    blur : float
        The standard deviation of a Gaussian filter, in pixels. By default the least with which the
        equation explains 99 % of the images, up to 6.
    curl : bool
        Whether to invert the curl, which has no compression wave. By default that is done if the
        data have every component and at least five pixels along each axis.
    """
    began = perf_counter()
    sets = [*data] if isinstance(data, Sequence) else [data]
    rates = [require_number("frequency", own) for own in np.ravel(np.array(frequency, object))]
    if not sets or len(rates) not in (1, len(sets)):
        raise InputError(f"There are {len(rates)} frequencies for {len(sets)} sets of data.")
    waves = [Wave(f, require_number("density", density), False) for f in rates * len(sets)]
    for each in sets:
        if not (isinstance(each, PointData) and each.complex):
            raise InputError(f"The Helmholtz inversion needs complex PointData, not {each!r}.")
    if len({each.points.shape[1] for each in sets}) > 1:
        raise InputError("The sets of data differ in their coordinates. Give each the same.")
    blurs = _BLURS if blur is None else [require_number("blur", blur, zero=True)]
    raster, maps, blur, curl = from_root(comm, lambda: _invert(sets, waves, blurs, curl))
    result = HelmholtzInversion(
        comm=comm,
        points=raster.points[known := np.isfinite(maps.modulus).ravel()],
        storage=maps.modulus.real.ravel()[known],
        loss=maps.modulus.imag.ravel()[known],
        blur=blur,
        curl=curl,
        coherence=maps.coherence,
        unit=waves[0].unit,
        timings={"setup": 0.0, "solve": perf_counter() - began},
        inputs=tuple({id(each.account): each.account for each in sets if each.account}.values()),
    )
    _doubt_zeros(comm, sets)
    _doubt_sign(result, max(len(each.points) for each in sets))
    return replace(result, unit="") if doubt_lengths(comm, sets, waves[0]) else result


def _doubt_zeros(comm: MPI.Intracomm, sets: Sequence[PointData]) -> None:
    for each in sets:
        if (share := np.mean(~each.values.any(axis=1) & each.weights.any(axis=1))) > _BLANK:
            doubt(
                comm,
                "%.0f %% of the points of %s are exactly zero, as scanners write them outside the "
                "body. Leave them out, with a mask.",
                100 * share,
                each.source,
            )


def _doubt_sign(result: HelmholtzInversion, points: int) -> None:
    least = _NEGATIVE[result.coherence < 0.9] * abs(result.median.real)
    credible = result.coherence > 0.4 and points >= _FEWEST
    if credible and -result.median.real < result.median.imag < -least:
        doubt(
            result.comm,
            "The waves grow as they travel: the Helmholtz inversion gives a loss of %.3g. The data "
            "seem to follow the other sign convention, exp(-i omega t). Conjugate them, with "
            "data.conjugate = true in a case, or conjugate=True in read_points.",
            result.median.imag,
        )


def doubt_lengths(comm: MPI.Intracomm, sets: Sequence[PointData], wave: Wave) -> bool:
    """Whether a density in kg/m^3 meets coordinates in another unit than metres."""
    stated = {canonical(each._unit) for each in sets if each._unit} - {"m"}
    if stated and wave.unit:
        doubt(
            comm,
            "The coordinates of the data are in %s, but the density %g seems to be in kg/m^3, so "
            "the moduli are not in Pa. Bring the data to metres with scale, such as 0.001 for mm.",
            min(stated),
            wave.density,
        )
    return bool(stated and wave.unit)


def _invert(
    sets: Sequence[PointData], waves: Sequence[Wave], blurs: Sequence[float], curl: bool | None
) -> tuple[Raster, _Maps, float, bool]:
    raster = Raster.around([each.points for each in sets])
    axes = [axis for axis, count in enumerate(raster.shape) if count > 2]
    possible = len(axes) > 1 and min(raster.shape[axis] for axis in axes) >= 5
    possible &= all({*axes} <= {*map(component_index, each.components)} for each in sets)
    if curl and not possible:
        raise InputError("The curl needs every component, and five pixels along each axis.")
    curl, pairs = possible if curl is None else curl, []
    for each, wave in zip(sets, waves, strict=False):
        images = dict(
            zip(map(component_index, each.components[::2]), raster.images(each), strict=True)
        )
        for q in _curls(images, raster, axes) if curl else images.values():
            laplacian = sum(_difference(q, axis, 2) / raster.spacing[axis] ** 2 for axis in axes)
            pairs.append((-wave.density * (2 * pi * wave.frequency) ** 2 * q, laplacian + 0 * q))
    if not axes or not any(np.nan_to_num(laplacian).any() for _, laplacian in pairs):
        raise InputError(
            f"The Helmholtz inversion needs an image of a wave, but {sets[0].source} has no pixel "
            "with all its neighbours, or no motion."
        )
    for blur in blurs:
        maps = _ratio(pairs, blur * raster.spacing.min() / raster.spacing)
        if maps.coherence >= _COHERENT:
            break
    return raster, maps, blur, curl


def _difference(image: Array, axis: int, order: int) -> Array:
    """The central one, which is NaN wherever a neighbour is missing."""
    own = np.moveaxis(image, axis, 0)
    found = np.full_like(own, complex(np.nan, np.nan))
    found[1:-1] = (own[2:] - own[:-2]) / 2 if order == 1 else own[2:] - 2 * own[1:-1] + own[:-2]
    return np.moveaxis(found, 0, axis)


def _curls(u: dict[int, Array], raster: Raster, axes: Sequence[int]) -> Iterator[Array]:
    h = raster.spacing
    for i, j in combinations(axes, 2):
        yield _difference(u[j], i, 1) / h[i] - _difference(u[i], j, 1) / h[j]


def _ratio(pairs: Sequence[tuple[Array, Array]], sigma: Array) -> _Maps:
    """The least-squares fit of force = G laplacian, over all pairs and three pixels each way."""
    sums = np.zeros((3, *pairs[0][0].shape), dtype=complex)
    anywhere = np.zeros(sums.shape[1:], dtype=bool)
    for pair in pairs:
        anywhere |= (known := np.isfinite(pair[1]))
        f, L = (
            known * ndimage.gaussian_filter(np.where(known, x, 0), sigma, mode="constant")
            for x in pair
        )
        sums += [f * L.conj(), abs(L) ** 2, abs(f) ** 2]
    window = np.ones([3] * anywhere.ndim)
    mixed, bends, forces = (ndimage.correlate(own, window, mode="constant") for own in sums)
    anywhere &= (bends.real > 0) & (forces.real > 0)
    modulus = np.full(anywhere.shape, complex(np.nan, np.nan))
    modulus[anywhere] = mixed[anywhere] / bends[anywhere].real
    explained = abs(modulus * mixed)[anywhere] / forces[anywhere].real
    return _Maps(modulus, float(np.median(explained)))
