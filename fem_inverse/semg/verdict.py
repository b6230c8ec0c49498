"""What was done to a recording, and the reasons to doubt its fit, in words."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from fem_inverse.io.accounts import listed
from fem_inverse.semg.flaws import energy, likely_interference, smooth_energy, unexplained_share
from fem_inverse.semg.reading import Attempt, Reading
from fem_inverse.semg.result import MotorUnit

_POOR = 0.5  # of the variance. Measured units reach 0.65 to 0.88.
_MISSED = 0.3  # of potentials, apart from white noise. Measured units leave 0.13 to 0.22.
_ROUGH = 2.5
_GAINS = 0.3, 1e4  # fibres
_VELOCITIES = 1.5, 8.0
_KINDS = {"differential": "single differences", "double-differential": "double differences"}


def repairs(attempt: Attempt, asked: Reading) -> Iterator[str]:
    """How the reading differs from the one that was asked for."""
    reading, fit = attempt.reading, attempt.fit
    if reading.recorded != asked.recorded:
        yield (
            f"The channels are already differential: they fit as {_KINDS[reading.recorded]} along "
            "x far better than as potentials, and were fitted so. Give "
            f"recorded='{reading.recorded}' to confirm it."
        )
    if reading.polarity < 0:
        yield "The signals have the opposite polarity to the model's, so their sign was reversed."
    if reading.interference and fit:
        yield f"The channels carry {reading.interference}, which the fit estimated and removed."
    if reading.bad:
        complaints = listed(f"'{name}' {why}" for name, why in reading.bad.items())
        yield f"Bad channels were left out: {complaints}."
    if (free := attempt.freed) is not None:
        yield (
            "The given source fits far worse than an estimated one, with the velocity "
            f"{free.velocity:.2g} m/s, onset {1e3 * free.onset:.1f} ms, width "
            f"{1e3 * free.width:.2g} mm and gain {free.gain:.2g}. A wrong source moves the unit: "
            "check it, or leave it out."
        )
    if attempt.rival:
        other = attempt.rival.reading
        ways = ["with the opposite polarity"] * (other.polarity != reading.polarity)
        ways += [f"as recorded='{other.recorded}'"] * (other.recorded != reading.recorded)
        yield (
            f"The signals fit somewhat better {' and '.join(ways)}, but were taken as they are. "
            "Check how the amplifier stores them."
        )


def doubts(unit: MotorUnit, reading: Reading) -> Iterator[str]:
    """Why the unit may be none. A fit that explains little says nothing about the source."""
    left_out = {name.casefold() for name in reading.bad}
    if clipped := [n for n in reading.clipped(unit.electrodes) if n.casefold() not in left_out]:
        yield f"{len(clipped)} channels are clipped, which makes the unit seem deeper and weaker."
    differences = unit.montage == "differential" or reading.recorded != "monopolar"
    missed = unexplained_share(unit.observed.values, unit.predicted)
    if unit.variance_explained < _POOR or (missed > _MISSED and not differences):
        yield (
            f"The fit explains only {100 * max(unit.variance_explained, 0):.0f} % of the signals' "
            f"variance, so do not rely on it or on its errors. {_cause(unit)}"
        )
        return
    if unit.montage == "average" and not differences and missed > 0.1 and _scrambled(unit):
        yield (
            "Neighbouring channels differ far more than those of any unit, and the fit explains "
            f"only {100 * unit.variance_explained:.0f} %. Check that the channels are numbered as "
            "the electrodes are: by default along the rows."
        )
        return
    source, estimated = unit.source, unit.standard_errors
    if "gain" in estimated and not _GAINS[0] <= source.gain <= _GAINS[1]:
        yield (
            f"The gain is {source.gain:.2g} fibres, but a motor unit has from one to some "
            "thousand. Check the signals' unit: Signals takes volts, and a file microvolts."
        )
    outside = not _VELOCITIES[0] <= source.velocity <= _VELOCITIES[1]
    if "velocity" in estimated and (outside or "velocity is at a bound" in unit.reason):
        fault = "implausible" if outside else "at its bound"
        yield (
            f"The velocity of {source.velocity:.2g} m/s is {fault}; muscles have 3 to 6 m/s. Check "
            "the sampling rate and the electrodes' spacing."
        )
    left = unit.observed.values - unit.predicted
    common = np.broadcast_to(left.mean(axis=1, keepdims=True), left.shape)
    if unit.relative_residual > 0.1 and energy(common) > 0.7 * energy(left):
        yield "What the fit misses is common to all channels. Choose the montage 'average'."
    if unit.seen < 0.95:
        yield (
            "The time window is too short to see the whole fibre: the wave passes "
            f"{100 * unit.seen:.0f} % of it. The rest is not determined by the data."
        )


def _scrambled(unit: MotorUnit) -> bool:
    """Whether the signals jump between neighbours much more than the fitted ones do."""
    data = unit.observed
    around = KDTree(data.positions).query(data.positions, k=min(5, len(data.names)))[1][:, 1:]
    measured, fitted = (
        smooth_energy(values[..., None] - values[:, around])
        for values in (data.values, unit.predicted)
    )
    return measured > _ROUGH * fitted


def _cause(unit: MotorUnit) -> str:
    data = unit.observed
    left, sizes = data.values - unit.predicted, (energy(data.values), energy(unit.predicted))
    if smooth_energy(left) < 0.3 * energy(left):
        return "The rest is noise: average more firings, and check their clock."
    if interference := likely_interference(data.times, left):
        return f"The channels carry {interference}."
    if "gain" not in unit.standard_errors and not 0.1 < sizes[0] / (sizes[1] or 1e-300) < 10:
        return "The signals are of another size than the source's gain gives. Check their unit."
    return (
        "Check that the channels are numbered as the electrodes are, that the grid's x runs along "
        "the fibres, the sampling rate, and that the signals are those of one unit."
    )
