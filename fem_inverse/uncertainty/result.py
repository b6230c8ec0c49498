"""The result of `posterior`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from mpi4py import MPI

from fem_inverse import interrupts
from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, require_count
from fem_inverse.identification.result import LEADING, Identification
from fem_inverse.io.accounts import Account
from fem_inverse.parallel import collective_errors, on_root
from fem_inverse.results.base import Result
from fem_inverse.results.contents import Contents, Files, rounded, span, with_error
from fem_inverse.standard_errors import StandardErrors, require_level
from fem_inverse.uncertainty.distributions import Approximation, Draws, Nodal
from fem_inverse.uncertainty.goals import Goal, Interval
from fem_inverse.uncertainty.laplace import NO_PRIOR
from fem_inverse.uncertainty.sections import Section, sections

_LISTED = 100  # eigenvalues in the summary


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Posterior(Result):
    """What `posterior` found. Fields are distributed; the rest is alike on all ranks.

    Attributes
    ----------
    identification : Identification
        With `parameter`, the most probable one.
    mean, std, lower, upper
        Like `parameter`: the mean, the deviation, and the ends of the band of `level`. With a
        logarithm, `std` is that of the logarithm, and Laplace's `mean` is the median.
    standard_errors : StandardErrors or None
        Of the few numbers.
    means : dict of Interval
    eigenvalues : ndarray
        The data's precision over the prior's in each mode, descending: at least the ten largest.
    evidence : float or None
        The logarithm of the data's probability under the prior, by Laplace's approximation.
    r_hat, ess : ndarray or None
        Of chains: for each number, and then for up to 200 nodes of the fields.
    gradients, acceptance
        How many gradients the chains took, and what share of their proposals they accepted.
    """

    task: ClassVar[str] = "identify"
    title: ClassVar[str] = "Parameter identification with error bars"

    comm: MPI.Intracomm
    identification: Identification
    method: str
    level: float
    standard_errors: StandardErrors | None
    means: Mapping[str, Interval]
    eigenvalues: Array
    evidence: float | None
    r_hat: Array | None = None
    ess: Array | None = None
    gradients: int | None = None
    acceptance: float | None = None
    timings: Mapping[str, float]
    warnings: list[str] = field(default_factory=list)
    inputs: Sequence[Account] = ()
    _distribution: Approximation | Draws
    _nodal: Nodal | None
    _watched: Array | None = None
    _finished: bool = True
    _extendable: bool = False

    def __post_init__(self) -> None:
        nodal, found = self._nodal, self.identification
        blocks = self._distribution.point.problem.blocks
        vars(self).update(
            converged=found.converged and self._finished,
            iterations=found.iterations,
            reason=found.reason if self._finished else interrupts.REASON,
            parameter=found.parameter,
            _shown=nodal
            and {k: blocks.present(blocks.filled(v)) for k, v in nodal._asdict().items()},
        )

    def _pointwise(self, name: str) -> Any:
        if self._nodal is None:
            raise InputError(NO_PRIOR)
        return vars(self)["_shown"][name]

    @property
    def mean(self) -> Any:
        return self._pointwise("mean")

    @property
    def std(self) -> Any:
        return self._pointwise("std")

    @property
    def lower(self) -> Any:
        return self._pointwise("lower")

    @property
    def upper(self) -> Any:
        return self._pointwise("upper")

    @property
    def draws(self) -> Array | None:
        """Those of the few numbers by chains, with the shape (chains, draws, numbers)."""
        return self._distribution.numbers if isinstance(self._distribution, Draws) else None

    def sample(self, count: int, *, seed: int = 0) -> list[Any]:
        """Parameters that are drawn from the posterior, or from the chains' draws. Collective."""
        problem = self._distribution.point.problem
        drawn = self._distribution.unknowns(
            require_count("count", count), require_count("seed", seed)
        )
        return [problem.blocks.present(problem.parameter(problem.blocks.filled(m))) for m in drawn]

    def interval(
        self,
        goal: Callable[..., Any] | str,
        *,
        level: float | None = None,
        of: str | None = None,
        case: int = 0,
    ) -> Interval:
        """The value of a goal, with its deviation and the ends of its interval. Collective.

        Parameters
        ----------
        goal : callable or str
            A function of the parameter m, or of (u, m), that returns a scalar form or an expression
            in numbers. Or a region, or a condition on the cells' midpoints, for the mean there.
        level : float
            By default the posterior's.
        of : str
            The field to average, if there are several.
        case : int
            The load case whose state is u.
        """
        models = self._distribution.point.problem.experiments.models
        require_level(level := self.level if level is None else level)
        if require_count("case", case) >= len(models):
            raise InputError(f"case counts from 0, and there are {len(models)} load cases.")
        return self._distribution.interval(Goal.of(goal, models[case], of, case), level)

    def __repr__(self) -> str:
        evidence = "" if self.evidence is None else f", evidence={self.evidence:.6g}"
        return f"Posterior(method={self.method!r}, converged={self.converged}{evidence})"

    @property
    def _with_errors(self) -> Identification:
        shown = vars(self)["_shown"] or {}
        beside = {k: v for k, v in shown.items() if k != "mean" or self.method == "mcmc"}
        errors = self.standard_errors
        return replace(
            self.identification, standard_errors=errors, _beside=beside, _level=self.level
        )

    def key_figures(self) -> dict[str, Any]:
        fields = self._distribution.laplace.fields
        how = {"method": self.method, "level": self.level} | (
            {"route": fields.route} if fields else {}
        )
        if self._watched is not None and self.r_hat is not None and self.ess is not None:
            chains, draws = self._watched.shape[:2]
            how |= {"chains": chains, "samples": chains * draws, "gradients": self.gradients}
            how |= {"acceptance": self.acceptance}
            how |= {"r_hat": np.fmax.reduce(self.r_hat), "ess": np.fmin.reduce(self.ess)}
        found = self._with_errors.key_figures() | {"reason": vars(self)["reason"], "posterior": how}
        if self.evidence is not None:
            found |= {"evidence": self.evidence, "eigenvalues": self.eigenvalues[:_LISTED]}
        return found | (
            {"means": {k: v._asdict() for k, v in self.means.items()}} if self.means else {}
        )

    def gather(self) -> Contents | None:
        return self._gather_for_saving()[0]

    def _gather_for_saving(self) -> tuple[Contents | None, Files]:
        point, shared = self._distribution.point, self.identification.comm.size == self.comm.size
        contents, files, lines = None, dict[str, Any](), list[Section]()
        with collective_errors(MPI.COMM_SELF if shared else self.comm):
            if shared or self.comm.rank == 0:
                contents, large = self._with_errors._gather_for_saving()
                files, lines = {**large}, sections(point, self._nodal) if self._nodal else []
        return on_root(self.comm, lambda: contents and self._added(contents, lines)), files

    def _added(self, contents: Contents, lines: Sequence[Section]) -> Contents:
        from fem_inverse.uncertainty import figures

        problem, tables, titles = (
            self._distribution.point.problem,
            {**contents.tables},
            {**contents.shown},
        )
        own = [*figures.band_pictures(problem, contents.grid, lines, self.level)]
        later = [*figures.spectrum_pictures(self.eigenvalues)]
        if self._watched is not None:
            later += figures.chain_pictures(self._watched, problem)
        first = sum(each.name.startswith(LEADING) for each in contents.pictures)
        pictures = [*own, *contents.pictures[:first], *later, *contents.pictures[first:]]
        sentences = [
            f"The deviation of {'log ' * (line.block in problem.logarithms)}{line.block.name} is "
            f"{span(*line.range)}."
            for line in {each.block: each for each in lines}.values()
        ]
        if self._watched is not None:
            count = np.prod(self._watched.shape[:2])
            sentences.append(f"The means, errors and intervals are those of {count:,} draws.")
        if self.means:
            tables["means"] = pd.DataFrame(
                [{"name": k, **v._asdict()} for k, v in self.means.items()]
            )
            titles["means"] = f"Means, with intervals of {rounded(100 * self.level)} %"
            told = [f"{name} {with_error(own.value, own.std)}" for name, own in self.means.items()]
            sentences.append(f"The means are: {'; '.join(told[:6])}.")
        if len(self.eigenvalues):
            tables["eigenvalues"] = pd.DataFrame({"eigenvalue": self.eigenvalues})
        if (draws := self.draws) is not None and draws.size:
            places = dict(
                zip(("chain", "draw"), np.indices(draws.shape[:2]).reshape(2, -1), strict=True)
            )
            tables["draws"] = pd.DataFrame(
                places | dict(zip(problem.blocks.labels, np.concatenate(draws).T, strict=True))
            )
        return replace(
            contents,
            pictures=pictures,
            tables=tables,
            shown=titles,
            answer=" ".join([contents.answer, *sentences]),
            leading="means" if self.means else contents.leading,
        )
