"""The A-optimal design at cost 1 in cvxpy with Clarabel: sensors.py MATRIX.npy"""

import json
import sys
from time import process_time

import cvxpy as cp
import numpy as np


def second_order_cone(S):
    """The least sum of the norms of the blocks of Z with S^T Z = 1 is half the optimum."""
    rows = S.reshape(-1, S.shape[-1])
    Z = cp.Variable(rows.shape)
    norms = cp.norm(cp.reshape(Z, (len(S), -1), order="C"), axis=1)
    return cp.Problem(cp.Minimize(2 * cp.sum(norms)), [rows.T @ Z - np.eye(S.shape[-1]) == 0])


def semidefinite(S):
    n, w = S.shape[-1], cp.Variable(len(S), nonneg=True)
    blocks = S.reshape(len(S), -1, n)
    products = (blocks.mT @ blocks).reshape(len(S), -1)
    M, bound = cp.reshape(products.T @ w, (n, n), order="C"), cp.Variable((n, n), symmetric=True)
    block = cp.bmat([[M, np.eye(n)], [np.eye(n), bound]])
    return cp.Problem(cp.Minimize(cp.trace(bound) + cp.sum(w)), [block >> 0])


if __name__ == "__main__":
    S, runs = np.load(sys.argv[1]), []
    for form in (semidefinite, second_order_cone):
        limit = min((run["seconds"] for run in runs), default=np.inf)
        began = process_time()
        problem = form(S)
        try:
            problem.solve(cp.CLARABEL, max_threads=1, time_limit=limit)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            name = form.__name__.replace("_", " ")
            runs.append({"seconds": process_time() - began, "F": problem.value, "form": name})
    print(json.dumps(min(runs, key=lambda run: run["seconds"])))
