"""What the thesis reports of its minimisers: errors, eigenvalues and the effect of noise."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache, partial

from fem_inverse.reproduce.elastography.examples import Example
from fem_inverse.reproduce.elastography.figures import coefficients, noise_figure
from fem_inverse.reproduce.elastography.tables import ELASTIC_ERRORS, RUNS
from fem_inverse.reproduce.findings import Comparison, Finding, Row, Skipped, Tolerance
from fem_inverse.results.contents import Picture

ERROR = Tolerance(0.15)
EIGENVALUE = Tolerance(0.03)

_NEAR = "the size is right, and the elements and the regulariser are only inferred"
_TOO_SMALL = "no setting is known that gives so small an error with Q1-Q0"
_EARLY = "the thesis' run looks unconverged, as an earlier stop gives errors near its own"
_INFERRED = "the mesh, the elements and the regulariser inferred from these tables"
_SIGNED = "noise scaled by the signed max u, 58 times less than max |u|"
DRAWS = 5


def errors(examples: Mapping[str, Example], quick: bool) -> Iterator[Finding]:
    """The errors with exact data, and the recovered coefficients."""
    found = {name: {"true": example.truth} for name, example in examples.items()}

    @cache
    def error(name: str, objective: str, weight: float) -> float:
        coefficient = examples[name].recover(objective, weight)
        if objective in ("mols", "ee"):
            found[name][f"{objective.upper()}, weight {weight:.0e}"] = coefficient
        return examples[name].error(coefficient)

    entries = [
        (f"elastic {i}, {objective.upper()}, weight 1e-06", f"elastic {i}", objective, 1e-6, value)
        for objective, values in ELASTIC_ERRORS.items()
        for i, value in enumerate(values, 1)
    ]
    entries += [
        (r.label, r.example, r.objective, r.weight, r.error)
        for r in RUNS
        if r.error and not r.noise
    ]
    excuses = {("elastic 2", "ee"): _TOO_SMALL, ("scalar 2", "ols"): _EARLY}
    rows = [
        Row(
            label,
            value,
            error(name, objective, weight),
            ERROR,
            _INFERRED,
            excuses.get((name, objective), _NEAR),
        )
        for label, name, objective, weight, value in entries
    ]
    caption = (
        "L2 errors of the minimiser, with Q1-Q0 or Q2 elements and the H1 regulariser. The data "
        "come from the mesh of the inversion, which is why the errors are so small."
    )
    yield Comparison("errors", "errors (Tables 5.2 to 6.10)", rows, caption)
    for name, fields in found.items():
        caption = "The true coefficient, and those recovered from exact data."
        yield coefficients(name.replace(" ", "_"), f"{name}, exact data", caption, fields)


def eigenvalues(examples: Mapping[str, Example], quick: bool) -> Iterator[Finding]:
    """The thesis' column "lambda min"."""
    largest = cache(lambda name, *problem: examples[name].largest_eigenvalue(*problem))
    fitted = "the largest eigenvalue in place of the smallest"
    excuse = "the thesis does not say at which iterate it takes the Hessian"
    rows = [
        Row(
            r.label,
            r.eigenvalue,
            largest(r.example, r.objective, r.weight),
            EIGENVALUE,
            fitted,
            excuse,
        )
        for r in RUNS
        if r.eigenvalue
    ]
    caption = "Of the Hessian at the true coefficient. The smallest are near the weight."
    yield Comparison("eigenvalues", "eigenvalues (Tables 5.2 to 6.13)", rows, caption)


def noise(examples: Mapping[str, Example], quick: bool) -> Iterator[Finding]:
    """The errors with noisy data."""
    runs, title = [run for run in RUNS if run.noise], "noise (Tables 6.14 to 6.19)"
    if quick:
        yield Comparison("noise", title, [Row.not_run(run.label, run.error) for run in runs])
        yield Skipped("the noise study (Tables 6.14 to 6.19)")
        return
    mean = cache(lambda name, J, weight, level: examples[name].mean_error(J, weight, level, DRAWS))
    rows, series = [], defaultdict(list)
    for run in runs:
        fitted = _SIGNED if run.example == "scalar 3" else "uniform noise, inferred from the tables"
        excuse = "the thesis gives a single draw"
        if (run.table, run.objective, run.noise) == ("6.15", "ee", 0.01):
            excuse = "the table prints the same number for MOLS, so one may be a copy"
        error = mean(run.example, run.objective, run.weight, run.noise)
        rows.append(Row(run.label, run.error, error, ERROR, fitted, excuse))
        if run.table == "6.18":
            series[run.objective.upper()].append((run.noise, rows[-1]))
    caption = f"Mean L2 errors over {DRAWS} seeded draws of uniform noise at the interior nodes."
    yield Comparison("noise", title, rows, caption)
    caption = "Scalar Example 2, with the weights of Table 6.18."
    yield Picture("noise", "error against noise", caption, partial(noise_figure, series))

    example = examples["scalar 2"]
    fields = {
        run.objective.upper(): example.recover(run.objective, run.weight, example.noisy(0.01, 0))
        for run in runs
        if (run.table, run.noise) == ("6.18", 0.01)
    }
    caption = "One draw. The true coefficient lies between 1 and 3."
    yield coefficients("scalar_2_noisy", "scalar 2, noise 0.01", caption, fields)
