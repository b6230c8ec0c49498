"""The modulus of a strip, from an export of VIC-2D in pixels and a mesh from Abaqus."""

from pathlib import Path

import numpy as np
import pandas as pd

import fem_inverse as fi


def strip(domain, held, pulled):
    loads = {"displacements": {held: [0, 0]}, "tractions": {pulled: [50, 0]}}
    return fi.elasticity(domain, plane="stress", poisson=0.3, parameter_space="constant", **loads)


def experiment():
    """Write what the two programs would, for a strip of 60 x 20 mm whose shear modulus is 1200."""
    x, y = np.mgrid[120:1300:20, 70:450:20].reshape(2, -1)  # 20 pixels a mm, from the top left
    points = np.column_stack([x - 100, 450 - y]) / 20
    truth = strip(fi.box([[0, 0], [60, 20]], [90, 30]), "left", "right")
    u, v = (fi.simulate(truth, 1200, points=points, noise=0.002).values * [20, -20]).T
    lost = np.hypot(x - 900, y - 150) < 70  # under a glare
    columns = {"x": x, "y": y, "u": u * ~lost, "v": v * ~lost, "sigma": np.where(lost, -1, 0.01)}
    pd.DataFrame(columns).to_csv("frame.csv", index=False)

    nodes = [f"{k + 1}, {k // 21}, {k % 21}" for k in range(61 * 21)]
    cells = [f"{k}, {k}, {k + 21}, {k + 22}, {k + 1}" for k in range(1, 60 * 21) if k % 21]
    sets = ["*Nset, nset=Clamp, generate", "1, 21", "*Nset, nset=Grip, generate", "1261, 1281"]
    Path("strip.inp").write_text("\n".join(["*Node", *nodes, "*Element, type=CPS4", *cells, *sets]))


if __name__ == "__main__":
    experiment()
    data = fi.read_points("frame.csv", scale=0.05, flip="y", shift=[-5, 22.5], noise=0.002)
    print(data.account)

    result = fi.identify(strip(fi.read_mesh("strip.inp"), "Clamp", "Grip"), data, initial=500)
    print(f"The shear modulus is {result.parameter['mu']:.0f} MPa.")
    result.save("strip")
