"""When to take twelve blood samples, if only the area under a drug's curve matters."""

import matplotlib.pyplot as plt
import numpy as np

import fem_inverse as fi

a, b, c = 0.05884, 4.298, 21.8  # the concentration is c (exp(-a t) - exp(-b t))
t = np.linspace(0, 30, 151)
S = np.c_[-c * t * np.exp(-a * t), c * t * np.exp(-b * t), np.exp(-a * t) - np.exp(-b * t)]
area = [-c / a**2, c / b**2, 1 / a - 1 / b]  # the gradient of c / a - c / b

if __name__ == "__main__":
    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    axes.plot(t, c * S[:, 2], color="grey")
    for name, options in {"area": {"weights": [area]}, "all three": {"criterion": "D"}}.items():
        samples = fi.place_sensors(S, budget=12, sensors=12, **options).rounded
        rows, error = samples.layout.rows, samples.variance_of(area) ** 0.5
        late = samples.counts[t[rows] > 10].sum()
        print(f"For {name}: {late} samples after 10 h, and the area is known to {error:.0f}")
        axes.scatter(t[rows], c * S[rows, 2], s=40 * samples.counts, alpha=0.6, label=f"for {name}")
    axes.set(xlabel="time [h]", ylabel="concentration")
    axes.legend(markerscale=0.5)
    figure.savefig("one-quantity.png")
