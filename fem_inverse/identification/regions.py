"""A recovered parameter, region by region."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fem_inverse.fem.blocks import BoundaryField, RegionNumbers
from fem_inverse.fem.layout import Blocks
from fem_inverse.fem.points import Sampler, quadrature
from fem_inverse.fem.spaces import owned_cells
from fem_inverse.mesh.domain import Domain

_CHUNK = 20_000  # cells


def by_region(blocks: Blocks, values: Mapping[str, Any], *, whole: bool) -> pd.DataFrame:
    """The mean of each scalar field with its standard deviation, and each region's numbers.

    On a mesh without regions the table is empty, unless the `whole` mesh is to count. Collective.
    """
    mesh = blocks.blocks[0].mesh
    fields = [
        b for b in blocks.fields if not (isinstance(b, BoundaryField) or b.function.ufl_shape)
    ]
    fields = [b for b in fields if not b.space.ufl_element().is_quadrature]
    numbers = [b for b in blocks.numbers if isinstance(b, RegionNumbers)]
    if not (fields or numbers):
        return pd.DataFrame()
    domain, owned = Domain.of(mesh), owned_cells(mesh)
    groups = {name: np.intersect1d(domain.cells(name), owned) for name in domain.regions}
    degree = 2 * max([1, *(b.space.ufl_element().embedded_superdegree for b in fields)])
    samplers, rows = [Sampler(values[b.name], [0]) for b in fields], []
    for region, cells in (groups or ({"all": owned} if whole else {})).items():
        volume, sums = 0.0, np.zeros((len(fields), 2))
        for chunk in np.array_split(cells, 1 + len(cells) // _CHUNK):
            *places, _, weights = quadrature(mesh, degree, chunk)
            volume += weights.sum()
            for own, sample in zip(sums, samplers, strict=True):
                own += weights @ sample(*places) ** [1, 2]
        row: dict[str, Any] = {"region": region, "volume": blocks.comm.allreduce(volume)}
        moments = blocks.comm.allreduce(sums) / row["volume"]
        for block, (mean, square) in zip(fields, moments, strict=True):
            row |= {block.name: mean, f"{block.name}_std": max(square - mean**2, 0.0) ** 0.5}
        rows.append(row | {b.name: values[b.name].get(region, np.nan) for b in numbers})
    return pd.DataFrame(rows)
