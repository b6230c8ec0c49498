"""How the error of a conductivity grows with the noise: nine inversions in a pool of processes."""

from itertools import product
from multiprocessing import get_context

import matplotlib.pyplot as plt
import numpy as np

import fem_inverse as fi

TRUTH = "1 + sin(pi*x)*sin(pi*y)"
NOISES, SEEDS = [1e-4, 1e-3, 1e-2], [1, 2, 3]


def plate(cells):
    return fi.diffusion(fi.box([[0, 0], [1, 1]], cells), source=10, values={"all": 0}, degree=2)


def invert(noise, seed):
    points = np.random.default_rng(seed).random((400, 2))
    data = fi.simulate(plate(48), TRUTH, points=points, noise=noise, seed=seed)
    return fi.identify(plate(24), data, initial=1.0, lower=0.1)


def error(result):
    x, y, a = result.tables["parameter"].to_numpy().T
    return np.sqrt(np.mean((a - 1 - np.sin(np.pi * x) * np.sin(np.pi * y)) ** 2))


if __name__ == "__main__":
    with get_context("spawn").Pool(2) as pool:
        results = pool.starmap(invert, product(NOISES, SEEDS))
    errors = np.reshape([error(result) for result in results], (len(NOISES), -1))
    for noise, row in zip(NOISES, errors, strict=True):
        print(f"noise {noise:.0e}: error {row.mean():.3f}")

    figure, axes = plt.subplots(figsize=(5, 3.4), layout="constrained")
    axes.loglog(NOISES, errors, "o", NOISES, errors.mean(axis=1), "k-")
    axes.set(xlabel="noise of u", ylabel="RMS error of a")
    figure.savefig("worker-pool.png")
