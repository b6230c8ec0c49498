"""Drawn design problems against cvxpy, Elfving's linear programme and a plain exchange."""

import itertools
import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

import fem_inverse as fi


def seeds(quick, whole):
    return [pytest.param(k, marks=[pytest.mark.long] * (k >= quick)) for k in range(whole)]


def regression(random):
    """The rows of a textbook model, on a grid of random fineness."""
    count, n = int(random.integers(9, 120)), int(random.integers(2, 6))
    x = np.linspace(-1, 1, count)
    match random.integers(7):
        case 0:
            return np.vander(x, n + 1, increasing=True)
        case 1:
            return np.cos(np.outer(np.arccos(x), range(n)) * random.choice([1, 2]))
        case 2:
            t, a, b = 4 * (x + 1), random.uniform(0.2, 0.6), random.uniform(1.5, 4)
            return np.c_[t * np.exp(-a * t), t * np.exp(-b * t), np.exp(-a * t) - np.exp(-b * t)]
        case 3:
            levels = np.linspace(-1, 1, random.integers(3, 9))
            a, b = np.array(list(itertools.product(levels, repeat=2))).T
            return np.c_[a**0, a, b, a * a, a * b, b * b]
        case 4:
            spread = 1 / np.cosh(2.5 * x + random.normal())
            return np.c_[spread, spread * x]
        case 5:
            return np.exp(
                -((x[:, None] - random.uniform(-0.2, 0.2) - np.linspace(-1, 1, n)) ** 2) * 6
            )
    return random.normal(size=(count, n))


class Problem:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.S = S = regression(random)
        n = S.shape[1]
        self.criterion = str(random.choice(["A", "A", "A", "A", "E", "E", "D", "prediction"]))
        self.W, self.power = np.eye(n), int(random.choice([2, 4]))
        if self.criterion in "AE":
            self.W = [
                np.eye(n)[[random.integers(n)]],
                random.normal(size=(1, n)),
                S[[random.integers(1, len(S))]],  # to predict at a candidate
                np.diag(
                    (random.permutation(n) < random.integers(1, n)) * random.uniform(0.5, 2, n)
                ),
                random.normal(size=(random.integers(1, n + 2), n)),
                np.diag(10 ** (random.uniform(-7, 0, n) * (random.permutation(n) > 0))),
            ][random.integers(6)]
            self.W = self.W / np.linalg.norm(self.W)
        self.prior = np.zeros((0, n))
        if random.random() < 0.4:
            size = random.integers(1, n + 1), n
            self.prior = random.normal(size=size) * 10 ** random.uniform(-5, -0.3)
        self.existing = None
        if random.random() < 0.3:
            rows = random.choice(len(S), random.integers(1, n + 1), replace=False)
            self.existing = fi.Layout(rows=rows, weights=random.uniform(0.05, 1, len(rows)))
        self.cost = random.uniform(0.2, 2) if random.random() < 0.3 else None
        self.power = 2 if self.cost else self.power
        self.units = 10 ** random.uniform(-4, 4, n) if random.random() < 0.5 else np.ones(n)

    def design(self, **options):
        """In other units of the parameters, which change the value of D alone."""
        prior = self.prior * self.units
        if self.criterion in "AE":
            options |= {"weights": self.W * self.units, "power": self.power}
        return fi.place_sensors(
            self.S * self.units,
            criterion=self.criterion,
            prior=prior.T @ prior,
            existing=self.existing,
            **({"cost": self.cost} if self.cost else {"budget": 1.0}),
            **options,
        )

    @property
    def known(self):
        known = self.prior.T @ self.prior
        if self.existing is not None:
            rows = self.S[self.existing.rows]
            known = known + rows.T * self.existing.weights @ rows
        return known

    @property
    def shift(self):
        return -2 * np.log(self.units).sum() if self.criterion == "D" else 0.0

    @property
    def weighting(self):
        if self.criterion == "prediction":
            return np.linalg.cholesky(self.S.T @ self.S / len(self.S)).T
        return self.W

    def psi(self, M):
        """From the definitions, for one matrix or a stack of them."""
        if self.criterion == "D":
            return -np.linalg.slogdet(M)[1]
        W = self.weighting
        values, axes = np.linalg.eigh(M)
        blind, parts = values[..., None, :] < 1e-14 * values[..., -1:, None], W @ axes
        seen = abs(parts * blind).max(axis=(-2, -1)) < 1e-7
        root = parts / np.sqrt(np.where(blind, np.inf, values[..., None, :]))
        spectrum = np.linalg.svd(root, compute_uv=False) ** 2
        p = self.power if self.criterion == "E" else 1
        return np.where(seen, (spectrum**p).sum(axis=-1) ** (1 / p), np.inf)

    def optimum(self):
        W = self.weighting
        if len(W) == 1 and not self.known.any():
            least = linprog(
                np.ones(2 * len(self.S)), A_eq=np.c_[self.S.T, -self.S.T], b_eq=W[0]
            ).fun
            return 2 * least * self.cost**0.5 if self.cost else least**2
        return self._by_cvxpy()

    def _by_cvxpy(self):
        import cvxpy as cp

        turn = np.linalg.inv(np.linalg.qr(self.S / len(self.S) ** 0.5, mode="r"))
        S, W, w = self.S @ turn, self.weighting @ turn, cp.Variable(len(self.S), nonneg=True)
        M = turn.T @ self.known @ turn + S.T @ cp.diag(w) @ S
        rules = [] if self.cost else [cp.sum(w) == 1]
        price, size, roots = (self.cost or 0) * cp.sum(w), np.linalg.norm(W) ** 2, 1
        if self.criterion == "D":
            psi, size = 2 * np.linalg.slogdet(turn)[1] - cp.log_det(M), 1.0
        else:
            C = cp.Variable((len(W), len(W)), symmetric=True)
            rules.append(cp.bmat([[M, W.T / size**0.5], [W / size**0.5, C]]) >> 0)
            psi = cp.trace(C) if self.criterion != "E" else cp.norm(C, "fro")
            if self.criterion == "E" and self.power == 4:
                square, roots = cp.Variable(C.shape, symmetric=True), 2
                rules.append(cp.bmat([[np.eye(len(W)), C], [C, square]]) >> 0)
                psi = cp.norm(square, "fro")
        with warnings.catch_warnings(action="ignore"):
            least = cp.Problem(cp.Minimize(psi + price / size), rules).solve(solver="CLARABEL")
        return size * (least if roots == 1 else least**0.5)

    def exchanged(self, m, mass, starts=12):
        """The best criterion that single moves reach from random starts."""
        random, products = np.random.default_rng(m), self.S[:, :, None] * self.S[:, None] * mass / m
        ridge, best = 1e-8 * products.mean(axis=0), np.inf
        for _ in range(starts):
            chosen, moved = random.integers(len(products), size=m), True
            while moved:
                moved = False
                for k in range(m):
                    others = self.known + ridge + products[np.delete(chosen, k)].sum(axis=0)
                    values = self.psi(others + products)
                    if values.min() + 1e-7 * abs(values.min()) < values[chosen[k]]:
                        chosen[k], moved = values.argmin(), True
            best = min(best, self.psi(self.known + products[chosen].sum(axis=0)))
        return best


@pytest.mark.parametrize("seed", seeds(24, 200))
def test_a_drawn_design_is_optimal_and_certified(seed):
    problem = Problem(seed)
    design, least = problem.design(), problem.optimum()
    scale = problem.S.shape[1] if problem.criterion == "D" else least
    assert design.converged and not design.warnings and design.gap <= 1e-6 * scale
    assert design.objective - problem.shift == pytest.approx(least, abs=1e-5 * scale)
    rows, n = problem.S[design.support.rows], problem.S.shape[1]
    reached = problem.psi(problem.known + rows.T * design.support.weights @ rows)
    assert reached + (problem.cost or 0) * design.mass == pytest.approx(least, abs=1e-5 * scale)
    assert len(rows) <= n * (n + 1) // 2
    if design.mass:
        assert design.evaluate(design.support).efficiency == pytest.approx(1)


@pytest.mark.parametrize("seed", seeds(4, 60))
def test_rounding_is_as_good_as_a_plain_exchange(seed):
    problem = Problem(seed)
    design, n = problem.design(), problem.S.shape[1]
    for m in (n - 1, n, n + 1, 2 * n + 1) if design.mass else ():
        plain = problem.exchanged(m, design.mass) if m >= n or problem.criterion != "D" else np.inf
        if plain == np.inf:
            continue
        rounded = design.round(m)
        rows = problem.S[rounded.layout.rows]
        own = problem.psi(problem.known + rows.T * rounded.counts @ rows * design.mass / m)
        assert rounded.counts.sum() == m
        assert rounded.criterion - problem.shift == pytest.approx(own, rel=1e-4)
        assert (np.exp((plain - own) / n) if problem.criterion == "D" else plain / own) > 0.97
