"""The optimisers by name."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from fem_inverse.errors import require_choice, require_options
from fem_inverse.optimize.flows.first_order import flow
from fem_inverse.optimize.flows.heavy_ball import heavy_ball
from fem_inverse.optimize.flows.pseudo_transient import pseudo_transient
from fem_inverse.optimize.lbfgs import lbfgs
from fem_inverse.optimize.newton import HESSIANS, newton_cg
from fem_inverse.optimize.protocol import Minimum
from fem_inverse.optimize.tao import tao

Method = Callable[..., Minimum]

METHODS: dict[str, tuple[Method, int]] = {
    "newton-cg": (newton_cg, 200),
    "lbfgs": (lbfgs, 3000),
    "tao": (tao, 1000),
    "gradient-flow": (partial(flow, "gradient"), 20000),
    "newton-flow": (partial(flow, "newton"), 1000),
    "blended-flow": (partial(flow, "blended"), 20000),
    "heavy-ball": (heavy_ball, 20000),
    "ptc": (pseudo_transient, 500),
}
"""Each optimiser with its usual limit on iterations."""

_COMMON = ("objective", "start", "bounds", "stopping", "monitor", "hessian")


def choose_method(name: str, hessian: str, options: Mapping[str, Any]) -> tuple[Method, int]:
    """An optimiser with its options filled in, and its usual limit on iterations."""
    require_choice("method", name, METHODS)
    require_choice("Hessian", hessian, HESSIANS)
    method, limit = METHODS[name]
    require_options(name, method, options, _COMMON)
    chosen = {"hessian": hessian} if "hessian" in inspect.signature(method).parameters else {}
    return partial(method, **chosen, **options), limit
