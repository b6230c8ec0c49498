"""The [mesh] table."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from mpi4py import MPI
from pydantic import AfterValidator, Field, field_validator

import fem_inverse as fi
from fem_inverse.arrays import Array
from fem_inverse.cases.schema import Count, Natural, Positive, Table, about, is_number, readable
from fem_inverse.cases.source import spell
from fem_inverse.errors import InputError

DEFAULT_DIVISIONS = {1: 100, 2: 32, 3: 10}

Refinements = Annotated[Natural, Field(le=10)]
Counts = Annotated[list[Count], Field(min_length=1, max_length=3)]
Names = dict[str, int | str | list[int | str]]
_OF_A_FILE = "parameters", "tags", "boundaries", "regions", "scale", "voxels", "simplices", "axes"
_OF_A_BOX = "box", "cells", "cell", "spacing"


def _spacing(value: Any) -> Any:
    for own in value if isinstance(value, list) else [value]:
        if not (own in ("uniform", "geometric") or (is_number(own) and own > 0)):
            raise ValueError(f'Expected "uniform", "geometric" or a factor, not {spell(own)}.')
    return value


class Mesh(Table):
    """A mesh file, or a box."""

    file: Annotated[str, readable(among="meshes")] | None = about(
        'A mesh, a .geo script, a segmented image, or a shipped file such as "phantom.geo"'
    )
    parameters: dict[str, float] | None = about("Numbers for the .geo file, as a table")
    tags: list[Annotated[str, readable()]] | None = about("Further XDMF files, such as the facets'")
    boundaries: Names | None = about("Names for the file's tags, as {inlet = 1, wall = [2, 3]}")
    regions: Names | None = about("The same for the tags of cells")
    scale: Positive | None = about("Multiplies the file's coordinates, as 0.001 from mm to m")
    voxels: Count | Counts | None = about(
        "Of an image: how many a cell spans, along all axes or each; 1"
    )
    simplices: bool | None = about("Cut an image's cells into triangles or tetrahedra")
    axes: str | None = about('How the array of a mask runs, as "zyx"')
    box: list[list[float]] | None = about(
        "Lowest and highest corner; around the data, or of unit size"
    )
    cells: Counts | None = about("Divisions along each axis; about 1000 in all, or 100 in 1D")
    cell: Literal["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None = (
        about("By default simplices")
    )
    spacing: Annotated[Any, AfterValidator(_spacing)] | None = about(
        'Of a box: "uniform", "geometric", or the factor from one cell to the next. Also by axis'
    )
    refine: Refinements = about("How many times to halve the cells", 0)
    straight: bool | None = about("Make curved cells straight, as adaptive refinement needs")
    excludes: ClassVar = {
        "file": _OF_A_BOX,
        **dict.fromkeys(_OF_A_BOX, ("file", *_OF_A_FILE)),
    }

    @field_validator("tags", mode="before")
    @classmethod
    def _listed(cls, tags: object) -> object:
        return [tags] if isinstance(tags, str) else tags

    @field_validator("box")
    @classmethod
    def _two_corners(cls, box: list[list[float]]) -> list[list[float]]:
        shaped = len(box) == 2 and len(box[0]) == len(box[1]) and 1 <= len(box[0]) <= 3
        if not shaped or np.any(np.diff(box, axis=0) <= 0):
            raise ValueError("Give the lowest corner and then the highest, as in [[0, 0], [1, 1]].")
        return box

    def around(self, points: Array | None) -> Self:
        """The table with a box and cells: by default around the points, or of unit size."""
        if self.file is not None:
            return self
        for key in self.given(*_OF_A_FILE):
            raise InputError(f"mesh.{key} applies to a mesh file. Give mesh.file, or remove it.")
        if self.box is not None:
            corners = np.array(self.box)
        elif points is not None:
            corners = np.array([points.min(axis=0), points.max(axis=0)])
        else:
            corners = np.outer([0.0, 1.0], np.ones(len(self.cells) if self.cells else 2))
        sides = corners[1] - corners[0]
        if not sides.all():
            raise InputError(
                f"All data points have the same {'xyz'[int(sides.argmin())]}, so their bounding "
                "box is empty. Give mesh.box or mesh.file."
            )
        limit = DEFAULT_DIVISIONS[len(sides)] ** len(sides)
        size = (sides.prod() / limit) ** (1 / len(sides))
        cells = self.cells or np.clip(np.round(sides / size), 1, limit).astype(int).tolist()
        return self.model_copy(update={"box": corners.tolist(), "cells": cells})

    def build(self, comm: MPI.Intracomm, finer: int = 0) -> "fi.Domain":
        """The `Domain` of a table completed by `around`, with `finer` more refinements."""
        refine = self.refine + finer
        if self.file is not None:
            return fi.read_mesh(
                self.file,
                parameters=self.parameters,
                refine=refine,
                straight=bool(self.straight),
                comm=comm,
                **self.given(*_OF_A_FILE[1:]),
            )
        assert self.box is not None and self.cells is not None
        given = (
            self.spacing
            if isinstance(self.spacing, list)
            else [self.spacing or 1] * len(self.cells)
        )
        spacing = [own if isinstance(own, str) else own ** (0.5**refine) for own in given]
        cells = [n * 2**refine for n in self.cells]
        return fi.box(self.box, cells, self.cell, spacing=spacing, comm=comm)
