"""The residuals of a motor unit whose path is given by tangent angles, and their derivatives."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from fem_inverse.arrays import Array, Indices
from fem_inverse.semg.fibre import Fibre
from fem_inverse.semg.observed import Observed
from fem_inverse.semg.recording.muscle import Muscle
from fem_inverse.semg.source import PANELS, Source, nodes, wave_matrix

# The unknowns, in SI units. The angles are pairs, sideways and downwards, at evenly spaced tau.
ONSET, VELOCITY, WIDTH, BACK, FORTH, X, Y, DEPTH = range(8)
SOURCE, LENGTHS, JUNCTION, ANGLES = slice(0, 3), slice(3, 5), slice(5, 8), slice(8, None)
NODE_TAU = nodes((1, 1))

_SCALES = (3e-4, 0.2, 3e-4, 2e-3, 2e-3, 1e-3, 1e-3, 1e-3)
_WALL = 300.0  # per metre by which a node oversteps the muscle's margin


def scales(unknowns: Array) -> Array:
    """Changes of the unknowns that alter the signals by similar amounts."""
    return np.append(_SCALES, np.full(len(unknowns) - len(_SCALES), 0.04))


def source_of(unknowns: Array, gain: float = 1.0) -> Source:
    onset, velocity, width = unknowns[SOURCE].tolist()
    return Source(onset=onset, velocity=velocity, width=width, gain=gain)


@cache
def _angle_basis(knots: int) -> Array:
    """From the angles at the knots to those at two Gauss points between successive nodes."""
    tau = NODE_TAU[:-1] + np.outer(0.5 + np.array([-1, 1]) / np.sqrt(12), np.diff(NODE_TAU))
    if knots == 1:
        return np.ones((*tau.shape, 1))
    return np.asarray(CubicSpline(np.linspace(-1, 1, knots), np.eye(knots))(tau))


@dataclass(frozen=True, eq=False)
class Misfit:
    """Half the squared residuals is the objective. The gain is eliminated unless it is given."""

    muscle: Muscle
    observed: Observed
    gain: float | None
    bending: float

    @cached_property
    def norm(self) -> float:
        return float(np.linalg.norm(self.observed.values))

    @cached_property
    def frame(self) -> Array:
        """Unit vectors as rows: along the limb's axis, sideways and downwards."""
        limb, core = self.muscle.responses.limb, self.muscle.core
        down = np.diff(limb.to_space([core * (1, 1, 0), core]), axis=0)[0]
        side = np.cross(limb.axis, down)
        frame = np.array([limb.axis, side, np.cross(side, limb.axis)])
        return np.asarray(frame / np.linalg.norm(frame, axis=1, keepdims=True))

    def paths(self, unknowns: Array) -> Array:
        """The points at the nodes, shape (n, nodes, 3), for n rows of unknowns."""
        angles = unknowns[:, ANGLES].reshape(len(unknowns), 1, -1, 2)
        side, down = np.moveaxis(_angle_basis(angles.shape[2]) @ angles, -1, 0)
        local = np.stack([np.cos(side) * np.cos(down), np.sin(side) * np.cos(down), np.sin(down)])
        arcs = NODE_TAU * np.where(NODE_TAU < 0, unknowns[:, [BACK]], unknowns[:, [FORTH]])
        steps = np.moveaxis(local.mean(axis=2), 0, -1) @ self.frame * np.diff(arcs)[..., None]
        points = np.concatenate([np.zeros_like(steps[:, :1]), steps.cumsum(axis=1)], axis=1)
        junctions = self.muscle.responses.limb.to_space(unknowns[:, JUNCTION])
        return np.asarray(points - points[:, [4 * PANELS]] + junctions[:, None])

    def fibre(self, unknowns: Array) -> Fibre:
        points = self.paths(unknowns[None])[0]
        if len(unknowns[ANGLES]) == 2:
            return Fibre(points[:: 4 * PANELS], 1)
        return Fibre(points, 4 * PANELS)

    def waves(self, unknowns: Array) -> Array:
        lengths = unknowns[BACK], unknowns[FORTH]
        return self.observed.cleaned(wave_matrix(source_of(unknowns), self.observed.times, lengths))

    def penalties(self, unknowns: Array, paths: Array) -> Array:
        """The residuals for leaving the muscle and for bending, a row for each row of unknowns."""
        turns = np.diff(unknowns[:, ANGLES].reshape(len(unknowns), -1, 2), axis=1)
        bends = np.sqrt(self.bending * turns.shape[1] / 2) * turns.reshape(len(unknowns), -1)
        return np.hstack([_WALL * self.muscle.excess(paths), bends])

    def at(self, unknowns: Array) -> "Trial":
        path = self.paths(unknowns[None])
        values, gradients = self.muscle.continued(path[0])
        values, waves = values @ self.observed.montage, self.waves(unknowns)
        signals = waves @ values
        gain = self.gain
        if gain is None:
            match, energy = np.vdot(signals, self.observed.values), np.vdot(signals, signals)
            gain = max(float(match / energy), 1e-12) if energy else 1.0
        errors = (gain * signals - self.observed.values).ravel() / self.norm
        residuals = np.append(errors, self.penalties(unknowns[None], path))
        return Trial(self, unknowns, gain, signals, residuals, waves, values, gradients)


@dataclass(frozen=True, eq=False)
class Trial:
    """The misfit at some unknowns. `signals` are those of a single fibre, in the montage."""

    misfit: Misfit
    unknowns: Array
    gain: float
    signals: Array
    residuals: Array
    waves: Array
    values: Array
    gradients: Array

    @property
    def objective(self) -> float:
        return float(self.residuals @ self.residuals / 2)

    def derivatives(self, free: Indices) -> tuple[Array, Array, Array]:
        """Of the signals, the penalties and the path, first index by each scaled free unknown.

        The responses' gradients are exact. The wave and the path, which are cheap closed forms,
        are differenced.
        """
        misfit, h = self.misfit, 1e-5
        shifted = self.unknowns + h * np.diag(scales(self.unknowns))[free]
        rows = np.vstack([self.unknowns, shifted])
        paths = misfit.paths(rows)
        penalties, motions = misfit.penalties(rows, paths), (paths[1:] - paths[0]) / h
        gradients = (self.gradients @ misfit.observed.montage).transpose(1, 0, 2)
        signals = self.waves @ (motions.transpose(1, 0, 2) @ gradients).transpose(1, 0, 2)
        for row in np.flatnonzero(free <= FORTH):
            signals[row] += (misfit.waves(shifted[row]) - self.waves) @ self.values / h
        return signals.reshape(len(free), -1), (penalties[1:] - penalties[0]) / h, motions

    def jacobian(self, free: Indices) -> Array:
        """Of the residuals, by the scaled free unknowns."""
        slopes, penalties, _ = self.derivatives(free)
        signals, total = self.signals.ravel(), self.gain * slopes
        if self.misfit.gain is None and signals.any():
            gains = slopes @ (self.misfit.observed.values.ravel() - 2 * self.gain * signals)
            total += np.outer(gains / (signals @ signals), signals)
        return np.hstack([total / self.misfit.norm, penalties]).T
