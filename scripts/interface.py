"""Write docs/interface.md from the public names' docstrings: python scripts/interface.py"""

from dataclasses import fields
from importlib import import_module
from pathlib import Path

import fem_inverse
from fem_inverse import semg, sensorimotor

PAGE = Path(__file__).parents[1] / "docs" / "interface.md"
INTRODUCTION = """# The Python interface

These names, with the arguments and attributes that their docstrings give, keep working in later
versions. `help(name)` has the details, and so has the site that `make docs` builds.

- Calls are collective, with the same arguments on every rank, unless a docstring says otherwise.
- Options are keywords, and the same thing has the same name: `initial`, `lower`, `upper`,
  `method`, `tolerance`, `max_iterations`, `callback`, `components`, `seed`, `checkpoint`, `comm`.
- A few names differ. A design's `standard_deviations` are its `standard_errors.std`, and its
  `level` is no probability. In `semg`, `noise` is relative. A goal of one argument gets the state
  in `adapt`, and the parameter in `posterior` and `place_sensors`. With `lambda u, m:` it means
  the same in all three.
- Results have `converged`, `reason`, `iterations` and `timings`, and
  [save and show themselves](results.md). A run that does not converge returns its last iterate.
- Errors are raised on every rank.
- Progress goes to the logger `fem_inverse`. `logging.basicConfig(level="INFO")` shows it."""

# Names that are promised too, although they are imported from their own modules.
ELSEWHERE = {
    "fem_inverse.io.tables": ["read_table", "write_table"],
    "fem_inverse.optimize.methods": ["choose_method"],
    "fem_inverse.optimize.protocol": ["Iteration", "Stopping"],
    "fem_inverse.optimize.spectrum": ["extreme_eigenvalues"],
    "fem_inverse.physics.log_diffusion": ["sine_modes", "sine_prior"],
}
CALLBACKS = {
    "`identify`, `minimize`": "fem_inverse.optimize.protocol",
    "`place_sensors`": "fem_inverse.sensors.algorithms.progress",
    "`adapt`": "fem_inverse.adaptivity.adapt",
}


def public() -> dict[str, list[str]]:
    """By module, the names of the interface."""
    packages = fem_inverse, semg, sensorimotor
    return {own.__name__: sorted(own.__all__, key=str.lower) for own in packages} | ELSEWHERE


def page() -> str:
    parts = [INTRODUCTION]
    for module, names in public().items():
        lines = ["| Name | What it is |", "|---|---|"]
        for name in names:
            about = getattr(import_module(module), name).__doc__
            lines.append(f"| `{name}` | {about.splitlines()[0].split('. ')[0].rstrip('.')} |")
        parts += [f"## `{module}`", "\n".join(lines)]
    lines = ["| Of | Attributes |", "|---|---|"]
    for calls, module in CALLBACKS.items():
        names = (f"`{own.name}`" for own in fields(import_module(module).Iteration))
        lines.append(f"| {calls} | {', '.join(names)} |")
    about = "A `callback` gets one row for each iterate, and ends the run by returning `True`."
    return "\n\n".join([*parts, "## The row that a callback gets", about, "\n".join(lines)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
