"""Which six of 32 electrodes locate a motor unit best."""

import numpy as np

from fem_inverse import semg

limb = semg.Limb(length=0.12, radius=0.03, fat=0.003)
responses = semg.impulse_responses(limb, semg.Electrodes.grid(4, 8), size=0.002)
fibre = semg.Fibre.straight([0.004, 0.002, 0.021], lengths=[0.03, 0.04])

design = semg.choose_electrodes(responses, fibre, semg.Source(), np.linspace(0, 0.02, 100), 6)
print("Keep", ", ".join(design.chosen))
print(
    "The junction will be known to", (1e3 * design.rounded.standard_deviations[:3]).round(3), "mm"
)
design.save("electrodes")
