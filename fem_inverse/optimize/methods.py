"""The optimisers by name: one row for each."""

import inspect
from collections.abc import Callable, Mapping
from pkgutil import resolve_name
from typing import Any, NamedTuple

from fem_inverse.errors import require_choice, require_options
from fem_inverse.optimize.protocol import HESSIANS, Minimum, Objective

type Method = Callable[..., Minimum]


class Optimizer(NamedTuple):
    function: str  # "file:name", imported on use, since the command starts without PETSc
    max_iterations: int  # by default
    flow: bool = False  # whether its path matters, so that `identify` must not move its start


METHODS = {
    "newton-cg": Optimizer("newton:newton_cg", 200),
    "lbfgs": Optimizer("lbfgs:lbfgs", 3000),
    "tao": Optimizer("tao:tao", 1000),
    "gradient-flow": Optimizer("flows.first_order:gradient_flow", 20000, flow=True),
    "newton-flow": Optimizer("flows.first_order:newton_flow", 1000, flow=True),
    "blended-flow": Optimizer("flows.first_order:blended_flow", 20000, flow=True),
    "heavy-ball": Optimizer("flows.heavy_ball:heavy_ball", 20000, flow=True),
    "ptc": Optimizer("flows.pseudo_transient:pseudo_transient", 500, flow=True),
}


_SHARED = ("bounds", "stopping", "monitor")


def choose_method(name: str, hessian: str, options: Mapping[str, Any]) -> tuple[Method, int]:
    """An optimiser with its options filled in, and its usual limit on iterations.

    Call it with an objective and a start, and with `bounds`, `stopping` and `monitor` if need be.
    """
    from fem_inverse.optimize.progress import Progress

    require_choice("method", name, METHODS)
    require_choice("Hessian", hessian, HESSIANS)
    method = resolve_name(f"fem_inverse.optimize.{METHODS[name].function}")
    require_options(name, method, options, ("progress", "start", "hessian"))
    chosen = {"hessian": hessian} if "hessian" in inspect.signature(method).parameters else {}

    def minimize(objective: Objective, start: Any, **keywords: Any) -> Minimum:
        progress = Progress(objective, *(keywords.pop(key, None) for key in _SHARED))
        return method(progress, start, **{**chosen, **options, **keywords})

    return minimize, METHODS[name].max_iterations
