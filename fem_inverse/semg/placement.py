"""Putting electrodes on the skin of a cylinder, and refusing those that do not fit."""

import numpy as np
from scipy.spatial import KDTree

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.semg.electrodes import Electrodes
from fem_inverse.semg.limb import Limb

SNAP = 0.002  # how far a point in space may lie from the skin, in metres


def place(limb: Limb, electrodes: Electrodes) -> Electrodes:
    """The electrodes with positions along the skin. Does not mesh or communicate."""
    places, names, radius = electrodes.positions, electrodes.names, electrodes.radius
    if places.shape[1] == 3:
        places = limb.from_space(places)
        require_near(names, abs(places[:, 2]), SNAP)
    x, y = places.T[:2]
    if radius > limb.radius / 4:
        raise InputError(
            f"Electrodes of radius {radius:g} are too large for a limb of radius {limb.radius:g}. "
            "Give both in metres."
        )
    off = (abs(x) + 1.05 * radius > limb.length / 2) | (abs(y) > np.pi * limb.radius)
    if off.any():
        k = int(off.argmax())
        raise InputError(
            f"The electrode '{names[k]}' at ({x[k]:g}, {y[k]:g}) is off the limb, whose skin spans "
            f"±{limb.length / 2:g} by ±{np.pi * limb.radius:.3g} m. "
            "Check the positions and their unit."
        )
    require_apart(names, limb.to_space(np.c_[x, y, 0 * x]), radius)
    return Electrodes(np.c_[x, y], radius, names)


def require_near(names: tuple[str, ...], distances: Array, snap: float) -> None:
    if distances.max() > snap:
        k = int((distances > snap).argmax())
        raise InputError(
            f"The electrode '{names[k]}' is off the limb: {distances[k]:.3g} m "
            f"from its skin, where {snap:g} m are allowed. Check the positions and their unit."
        )


def require_apart(names: tuple[str, ...], centres: Array, radius: float) -> None:
    pairs = KDTree(centres).query_pairs(2.02 * radius)
    if pairs:
        a, b = min(pairs)
        raise InputError(
            f"The electrodes '{names[a]}' and '{names[b]}' overlap or touch: their centres are "
            f"{np.linalg.norm(centres[a] - centres[b]):.3g} m apart, and their radius is "
            f"{radius:g}. Move them, or make the radius smaller."
        )
