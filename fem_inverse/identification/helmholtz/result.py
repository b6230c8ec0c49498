"""The result of a Helmholtz inversion."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from mpi4py import MPI

from fem_inverse.arrays import Array
from fem_inverse.io.accounts import Account
from fem_inverse.parallel import on_root
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Picture, rounded


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class HelmholtzInversion(Result):
    """What `helmholtz_inversion` found, alike on all ranks.

    Attributes
    ----------
    points : ndarray, shape (n, dim)
        The pixels whose neighbours were measured too.
    storage, loss : ndarray, shape (n,)
    median : complex
        That of storage, plus i times that of loss.
    blur, curl
        The filter in pixels, and whether the curl was inverted.
    coherence : float
        The share of the images that the equation explains. Storage is too low by about the rest.
    """

    task: ClassVar[str] = "identify"
    title: ClassVar[str] = "Helmholtz inversion"

    comm: MPI.Intracomm
    points: Array
    storage: Array
    loss: Array
    blur: float
    curl: bool
    coherence: float
    unit: str = ""
    converged: bool = True
    reason: str = "a direct inversion takes no steps"
    iterations: int = 0
    timings: Mapping[str, float]
    warnings: list[str] = field(default_factory=list)
    inputs: Sequence[Account] = ()

    @property
    def median(self) -> complex:
        return complex(np.median(self.storage), np.median(self.loss))

    @property
    def table(self) -> pd.DataFrame:
        """One row a pixel: its coordinates, storage and loss."""
        axes = dict(zip("xyz", self.points.T, strict=False))
        return pd.DataFrame({**axes, "storage": self.storage, "loss": self.loss})

    @property
    def sentence(self) -> str:
        parts = (f"{rounded(x)} {self.unit}".strip() for x in (self.median.real, self.median.imag))
        return "The Helmholtz inversion has the medians storage = {} and loss = {}.".format(*parts)

    def __repr__(self) -> str:
        return f"HelmholtzInversion(median={self.median:.4g}, blur={self.blur:g})"

    def key_figures(self) -> dict[str, Any]:
        medians = {"storage": self.median.real, "loss": self.median.imag}
        return {
            "median": medians,
            "blur": self.blur,
            "curl": self.curl,
            "coherence": self.coherence,
        }

    def picture(self, name: str, fitted: Mapping[str, Array] | None = None) -> Picture:
        """Its maps, beside the `fitted` moduli at the same points."""
        from fem_inverse.identification.helmholtz.figures import moduli_figure

        own = {"storage": self.storage, "loss": self.loss}
        draw = partial(moduli_figure, self.points, own, fitted or {}, self.unit)
        of = "curl" if self.curl else "motion"
        caption = f"From the {of}, blurred by {self.blur:g} pixels. The values are in {name}.csv."
        return Picture(
            name, "Beside the Helmholtz inversion" if fitted else self.title, caption, draw
        )

    def gather(self) -> Contents | None:
        def contents() -> Contents:
            return Contents(
                [self.picture("parameter")], {"parameter": self.table}, answer=self.sentence
            )

        return on_root(self.comm, contents)
