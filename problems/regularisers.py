"""Noisy data, inverted with too small a weight, too large a one, and two good choices."""

import matplotlib.pyplot as plt
import numpy as np

import fem_inverse as fi

CHOICES = {
    "h1, weight 1e-9": {"weight": 1e-9, "max_iterations": 30},
    "h1, weight 1e-4": {"weight": 1e-4},
    "h1, discrepancy": {},
    "tv, discrepancy": {"regularization": "tv"},
}


def plate(cells):
    return fi.diffusion(fi.box([[0, 0], [1, 1]], cells), values={"left": 0}, fluxes={"right": 1})


if __name__ == "__main__":
    model, points = plate(30), (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40
    truth = "1 + 2*(max(abs(x - 0.5), abs(y - 0.5)) < 0.2)"
    data = fi.simulate(plate(60), truth, points=points, noise=5e-3)

    figure, panels = plt.subplots(1, 4, figsize=(11, 2.9), layout="constrained")
    for panel, (title, options) in zip(panels, CHOICES.items(), strict=True):
        result = fi.identify(model, data, initial=1.0, transform="log", tolerance=1e-5, **options)
        print(f"{title}: the residual is {result.rms_residual / 5e-3:.1f} times the noise")
        x, y, _ = result.parameter.function_space.tabulate_dof_coordinates().T
        colours = panel.tripcolor(
            x, y, result.parameter.x.array, vmin=0.5, vmax=3.5, shading="gouraud"
        )
        panel.set(title=title, aspect=1, xticks=[], yticks=[])
    figure.colorbar(colours, label="conductivity")
    figure.savefig("regularisers.png", dpi=120)
