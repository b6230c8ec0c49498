"""A motor unit from a recording with reversed sign, offsets and a dead channel."""

import numpy as np

from fem_inverse import semg

limb, grid = semg.Limb(length=0.12, radius=0.03, fat=0.003), semg.Electrodes.grid(3, 6)
fibre = semg.Fibre.straight(limb.to_space([0.004, 0.002, 0.008]), lengths=[0.04, 0.045])
times = np.arange(-20, 62) / 2048

if __name__ == "__main__":
    responses = semg.impulse_responses(limb, grid, size=0.003)
    clean = responses.simulate(fibre, semg.Source(gain=200, width=0.002), times, noise=0.05)
    values = 1e-3 * np.random.default_rng(0).standard_normal(len(grid)) - clean.values
    values[:, 8] = 0
    unit = semg.locate(responses, semg.Signals(times, values))
    print(
        "Junction at {:.0f}, {:.0f} mm, {:.0f} mm deep".format(
            *1e3 * unit.junction, 1e3 * unit.depth
        )
    )
    print(*unit.warnings, sep="\n")
    unit.save("unit")
