"""An aquifer's conductivity from 40 wells in its southern half, with error bars."""

import numpy as np

import fem_inverse as fi


def aquifer(cells):
    """Rain falls on it, and it drains at its edge."""
    return fi.diffusion(fi.box([[0, 0], [1, 1]], cells), source=10, values={"all": 0}, degree=2)


truth = "exp(exp(-30*((x - 0.35)^2 + (y - 0.3)^2)) - 0.5*x)"
wells = np.random.default_rng(0).uniform(0.05, [0.95, 0.5], (40, 2))
data = fi.simulate(aquifer(64), truth, points=wells, noise=0.002)

prior = fi.matern(mean=1.0, std=0.5, length=0.5)
result = fi.identify(aquifer(32), data, transform="log", prior=prior)
post = fi.posterior(result, means={"south": "y < 0.5", "north": "y > 0.5"})
post.save("error-bars", force=True)

for name, mean in post.means.items():
    print(f"{name}: {mean.value:.2f}, and with 95 % from {mean.lower:.2f} to {mean.upper:.2f}")
print(f"The data inform {sum(post.eigenvalues > 1)} modes.")
