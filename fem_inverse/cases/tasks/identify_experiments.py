"""One load case of an "identify" case: from its tables to a model and its measurements."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.arrays import Array
from fem_inverse.cases.python_model import load_function
from fem_inverse.cases.schema import words_in
from fem_inverse.cases.tasks.identify_tables import OFFSETS, Boundary, Data, Parameter, Reaction
from fem_inverse.cases.tasks.model import ModelTable, require_keys
from fem_inverse.cases.tasks.time import Time
from fem_inverse.distributed.memory import shared_concatenate
from fem_inverse.errors import InputError
from fem_inverse.io.formulas import Formula
from fem_inverse.parallel import local_slice


@dataclass(frozen=True)
class Experiment:
    """A load case, completed from the top level."""

    model: ModelTable
    boundary: Mapping[str, Boundary]
    data: Data
    reactions: Sequence[Reaction]
    parameter: Parameter
    time: Time | None = None

    def require_consistent(self) -> None:
        """Raises the ValueError of a validator."""
        kind, physics = self.model.name or "python", self.model.physics
        self.model.require_own_keys()
        for name, condition in self.boundary.items():
            require_keys(
                f"boundary.{name}", condition, kind, [*physics.boundary] if physics else []
            )
            parts = [type(own) for own in getattr(condition, "displacement", None) or ()]
            if dict in parts and kind != "harmonic-elasticity":
                raise ValueError(f"boundary.{name} is complex, but the {kind} model is real.")
        given = self.model.written()
        for key in (key for key in (physics.needs if physics else ()) if key not in given):
            raise ValueError(f"The {kind} model needs {key}. Give model.{key}.")
        needed = physics and physics.one_of
        if needed and not ({*needed} & {*given} or {"poisson", "lam"} & {*self.unknowns}):
            raise ValueError(f"The {kind} model needs {' or '.join(needed)}. Give one.")
        if self.time and not (physics and physics.unknown):
            raise ValueError(f"The {kind} model has no [time]. Use diffusion or shear-waves.")
        if not self.time and (kind == "shear-waves" or "capacity" in given):
            raise ValueError(f"This {kind} model is one in time. Give [time], with end and step.")
        self._require_names()
        self._require_source()

    @property
    def _formulas(self) -> dict[str, str]:
        """By their dotted keys, those that may use t and the unknowns."""
        if (physics := self.model.physics) is None:
            return {}
        tables = [("model", self.model, physics.keys)]
        tables += [
            (f"boundary.{side}", own, physics.boundary) for side, own in self.boundary.items()
        ]
        found = {
            f"{place}.{name}": getattr(table, name)
            for place, table, keys in tables
            for name, key in keys.items()
            if key.takes_names and (name, getattr(table, name)) != ("value", "data")
        }
        starts = self.time.given("initial_state", "initial_velocity") if self.time else {}
        found |= {f"time.{name}": own for name, own in starts.items()}
        return {key: text for key, text in found.items() if isinstance(text, str)}

    def _require_names(self) -> None:
        if not (self.model.physics and (usual := self.model.physics.unknown)):
            return
        unknowns = self.unknowns or [usual]
        for key, text in self._formulas.items():
            try:
                Formula(text, [*unknowns, *["t"] * bool(self.time)])
            except InputError as error:
                cure = " For t, give [time]." if "t" in words_in(text) and not self.time else ""
                raise ValueError(f"{key}: {error}{cure}") from None
        used = {word for text in self._formulas.values() for word in words_in(text)}
        used |= set() if self.model.given("conductivity", "modulus") else {usual}
        for name in (name for name in unknowns if name not in used):
            raise ValueError(
                f"No formula uses the unknown {name}. Name the unknowns in parameter.initial, "
                f"as in {{ k = 1 }}, and use each."
            )

    def _require_source(self) -> None:
        data = self.data
        if not (data.file or data.files) and data.truth is None:
            raise ValueError("There are no data. Give data.file, or data.truth to simulate them.")
        source = "truth" if data.truth is not None else "file" if data.file else "files"
        for key in data.written():
            if key in Data.excludes[source]:
                raise ValueError(f"data.{key} and data.{source} exclude each other. Remove one.")
        for reaction in self.reactions:
            if (reaction.value is None) != (data.truth is not None):
                cure = (
                    "Give its value."
                    if data.truth is None
                    else "With data.truth, leave its value out."
                )
                raise ValueError(f"There is a reaction on '{reaction.boundary}'. {cure}")
        if data.truth is None:
            return
        if isinstance(data.noise, str):
            raise ValueError(
                "data.noise names a column, but simulated data have none. Give a number."
            )
        for key in data.given(*OFFSETS) if data.points is None else ():
            raise ValueError(f"data.{key} is for measured points. Give data.points.")
        for name, condition in self.boundary.items():
            if "data" in condition.written().values():
                raise ValueError(
                    f'boundary.{name} takes its values from "data", but data.truth needs them to '
                    "simulate the data. Give numbers or formulas."
                )

    @property
    def unknowns(self) -> list[str]:
        """The constants that `initial` names. Its names may also be regions of the usual one."""
        initial, physics = self.parameter.initial, self.model.physics
        if isinstance(initial, dict) and physics and physics.unknown:
            used = {word for text in self._formulas.values() for word in words_in(text)}
            return [*initial] if used & {*initial} - {physics.unknown} else []
        if not (isinstance(initial, dict) and physics and physics.constants):
            return []
        regions = self.parameter.space == "regions" and not getattr(self.model, "energy", None)
        return [] if regions and not {*initial} & {*physics.constants} else [*initial]

    def built_in(self, domain: "fi.Domain", data: Any, finer: int = 0) -> "fi.Model":
        """With its steps in time halved `finer` times."""

        def meaning(value: Any) -> Any:
            if isinstance(value, list):
                return [None if entry == "free" else entry for entry in value]
            return data if value == "data" else value

        physics, keywords = self.model.physics, self.model.keywords()
        assert physics is not None
        accepted = inspect.signature(physics.load()).parameters
        for name, key in physics.boundary.items():
            sides = {side: getattr(own, name) for side, own in self.boundary.items()}
            given = {side: meaning(value) for side, value in sides.items() if value is not None}
            keywords[key.keyword or name] = given
        for name, value in self.parameter.given("degree", "space").items():
            if f"parameter_{name}" not in accepted:
                raise InputError(f"parameter.{name} does not apply to the {self.model.name} model.")
            keywords[f"parameter_{name}"] = value
        if self.unknowns:
            keywords["unknowns"] = self.unknowns
        if self.data.rigid_motion and "floating" in accepted:
            keywords["floating"] = True
        if "energy" in keywords:
            energy = load_function(keywords["energy"], given="(F, c)")
            keywords["energy"] = lambda F, c: energy(F, c, {})
        return physics.load()(domain, **keywords, **self.time.keywords(finer) if self.time else {})

    def read(self, shape: Mapping[str, Any], comm: MPI.Intracomm) -> Any:
        from fem_inverse.identification.data import read_requested

        files = self.data.file or self.data.files
        assert files is not None
        return self._with_offsets(read_requested(files, self.data.request(**shape), comm))

    def simulate(self, domain: "fi.Domain", model: "fi.Model", fine: Any) -> Any:
        data = self.data
        points = None if data.points is None else _pixels(domain, data.points)
        keywords = data.given("components", "noise", "uniform_noise", "seed")
        keywords["times"] = data.reading_times()
        return self._with_offsets(
            fi.simulate(model, data.truth, fine=fine, points=points, **keywords)
        )

    def _with_offsets(self, data: Any) -> Any:
        vars(data).update(self.data.given(*OFFSETS))
        return data

    def forces(self, model: "fi.Model") -> list["fi.Reaction"]:
        """As they were measured, or else as they are in this model of the truth."""
        return [
            fi.Reaction(own.boundary, own.component, own.value, noise=own.noise)
            if own.value is not None
            else fi.Reaction.simulate(
                model,
                self.data.truth,
                own.boundary,
                own.component,
                noise=own.noise,
                seed=[self.data.seed or 0, k + 1],
            )
            for k, own in enumerate(self.reactions)
        ]


def _pixels(domain: "fi.Domain", counts: Sequence[int]) -> Array:
    """The centres of a grid of pixels over the bounding box of the mesh, shape (n, dim)."""
    from fem_inverse.fem.spaces import bounding_box

    low, high = bounding_box(domain.mesh)
    if len(counts) != len(low):
        raise InputError(
            f"data.points needs a count for each axis of the mesh, such as {[32] * len(low)}."
        )
    comm = domain.mesh.comm
    mine = local_slice(comm, math.prod(counts))
    centres = np.column_stack(np.unravel_index(np.arange(mine.start, mine.stop), counts)) + 0.5
    return shared_concatenate(comm, low + centres / counts * (high - low))
