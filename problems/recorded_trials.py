"""The mean and scatter of a reach, from one C3D file for each trial."""

import warnings
from pathlib import Path

import c3d
import matplotlib.pyplot as plt
import numpy as np

from fem_inverse.sensorimotor import read_reaches


def record(path, random):
    """Write what a tracker would: two markers at 200 Hz in mm, with y up, and a few lost frames."""
    s = ((np.arange(200) / 200 - random.uniform(0.1, 0.3)) / random.normal(0.5, 0.03)).clip(0, 1)
    end = random.normal([150, 0, 200], [6, 0, 6])
    frames = np.zeros((200, 2, 5), dtype=np.float32)
    frames[:, 1, :3] = np.outer(10 * s**3 - 15 * s**4 + 6 * s**5, end) + np.array([300, 900, 100])
    frames[random.integers(5, 195, 3), 1] = -1
    writer = c3d.Writer(point_rate=200.0)
    writer.set_point_labels(["SHOULDER", "HAND"])
    writer.add_frames([(frame, np.zeros((0, 0))) for frame in frames])
    with Path(path).open("wb") as file, warnings.catch_warnings(action="ignore"):
        writer.write(file)


if __name__ == "__main__":
    random = np.random.default_rng(0)
    for trial in range(30):
        record(f"trial{trial}.c3d", random)

    moments = read_reaches("trial*.c3d", marker="HAND")
    (x, y), spread = moments.mean[-1, :2], np.sqrt(moments.covariance[-1, 0, 0])
    print(
        f"{len(moments.trials)} trials end at ({x:.3f}, {y:.3f}) m, +- {1000 * spread:.0f} mm in x."
    )

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for k, name in enumerate(moments.names):
        mean, deviation = moments.mean[:, k], np.sqrt(moments.covariance[:, k, k])
        panels[k // 2].plot(moments.times, mean, label=name)
        panels[k // 2].fill_between(moments.times, mean - deviation, mean + deviation, alpha=0.25)
    for panel, label in zip(panels, ["position [m]", "velocity [m/s]"], strict=True):
        panel.set(xlabel="time [s]", ylabel=label)
        panel.legend()
    figure.savefig("reach.png", dpi=130)
