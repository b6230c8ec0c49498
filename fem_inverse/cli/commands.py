"""The commands. Each imports what it needs when called, so that help and `list` are instant."""

import logging
import os
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from fem_inverse import __version__, interrupts
from fem_inverse.cases.source import built_in_cases, description
from fem_inverse.cli.display import progress, say, show
from fem_inverse.cli.doctor import examine
from fem_inverse.cli.ranks import is_root, world
from fem_inverse.errors import SetupError

NOT_CONVERGED = 3

app = typer.Typer(add_completion=False, rich_markup_mode=None)


def _expanded(path: Path | None) -> Path | None:
    """The shell leaves a ~ as it is after = and in quotes. A ~name of no user is a plain name."""
    if path is None or not str(path).startswith("~"):
        return path
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111


CaseName = Annotated[str, typer.Argument(metavar="CASE", help="A built-in name or a TOML file.")]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="TABLE.KEY=VALUE",
        help="Change a key of the case. VALUE is TOML, or else a string. May be repeated.",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        callback=_expanded,
        help="The result folder. By default, a new one in results/.",
    ),
]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier result.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on with the interrupted run in DIR, or the latest.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"fem-inverse {__version__}")
        raise typer.Exit


def _end(folder: Path | None, converged: bool = True) -> None:
    say(f"Report: {folder}/report.html", "bold")
    if not converged:
        raise KeyboardInterrupt if interrupts.requested(world()) else typer.Exit(NOT_CONVERGED)


@app.callback()
def overview(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Inverse problems on FEniCSx, from case files. Start with: fem-inverse run elastography

    Any command may follow mpirun -n N. Exit status: 0 converged, 2 bad input, 3 not converged.
    """


@app.command("list")
def list_cases() -> None:
    """List the built-in cases."""
    show({name: description(path) for name, path in built_in_cases().items()})


@app.command()
def new(
    case: CaseName,
    folder: Annotated[
        Path | None,
        typer.Argument(
            metavar="[DIR]", callback=_expanded, help="By default, named after the case."
        ),
    ] = None,
) -> None:
    """Copy a case and its files into a folder, to edit."""
    comm = world()
    from fem_inverse.cases.case import load_case
    from fem_inverse.cases.copying import copy_case
    from fem_inverse.parallel import from_root

    loaded = load_case(case, comm=comm)
    written = from_root(comm, lambda: copy_case(loaded, folder or Path(loaded.path.stem)))
    for path in written:
        say(f"Wrote {path}")
    say(f"Edit it, then: fem-inverse run {shlex.quote(str(written[0]))}")


@app.command()
def check(case: CaseName, changes: Changes = None) -> None:
    """Validate a case and its files, without optimising."""
    comm = world()
    from fem_inverse.cases.case import load_case

    loaded = load_case(case, changes or (), comm)
    with progress(f"Checking {case}"):
        facts = loaded.settings.check(comm)
    show(facts)
    say(f"{case} is ready to run.", "green")


@app.command()
def inspect(
    file: Annotated[str, typer.Argument(metavar="FILE", help="Data, an image or a mesh.")],
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="TABLE.KEY=VALUE",
            help="Try a key of [data] or [mesh], as in data.frame=last. May be repeated.",
        ),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--as",
            metavar="KIND",
            help="points, mesh, signals, firings, electrodes, reaches, layout or sensitivities. "
            "By default, what the file looks like.",
        ),
    ] = None,
) -> None:
    """Say how a file is understood, and give the lines for a case."""
    comm = world()
    from fem_inverse.cases.inspection import inspect_file
    from fem_inverse.parallel import from_root
    from fem_inverse.stack import load_dolfinx

    if comm.size > 1:
        # Starting PETSc is collective, so the one rank that reads a mesh cannot do it alone.
        load_dolfinx()
    for reading in from_root(comm, lambda: inspect_file(file, kind, changes or ())):
        say(reading.account)
        for warning in reading.warnings:
            say(f"Warning: {warning}", "yellow")
        say(f"\nFor a case:\n\n{reading.lines}", "bold")


@app.command()
def run(
    case: CaseName,
    changes: Changes = None,
    out: Out = None,
    force: Force = False,
    resume: Resume = False,
) -> None:
    """Solve a case, and write its result folder and report."""
    comm = world()
    from fem_inverse.cases.case import load_case
    from fem_inverse.cases.running import run_case

    interrupts.save_last_iterate()
    loaded = load_case(case, changes or (), comm)
    with progress(f"Running {case}"):
        outcome, folder = run_case(loaded, out, force=force, resume=resume, comm=comm)
    if outcome is None:
        say("This run has converged already.", "green")
        return _end(folder)
    result: Any = outcome.result
    ending = f"after {result.iterations} iterations: {result.reason}."
    if result.converged:
        say(f"Converged {ending}", "green")
    else:
        say(f"Not converged {ending} The last iterate is saved.", "yellow")
    show(outcome.shown)
    _end(folder, result.converged)


@app.command()
def sweep(
    case: CaseName,
    vary: Annotated[
        list[str],
        typer.Option(metavar="TABLE.KEY=V1,V2,...", help="The values of a key. May be repeated."),
    ],
    changes: Changes = None,
    out: Out = None,
    force: Force = False,
    resume: Resume = False,
    ranks_per_run: Annotated[
        int, typer.Option(metavar="N", help="Under mpirun, the ranks that share one run.")
    ] = 1,
    figures: Annotated[bool, typer.Option(help="Draw the figures of each run.")] = True,
) -> None:
    """Run a case for every combination of some keys' values."""
    comm = world()
    from fem_inverse.cases.running import check_saving, latest_folder
    from fem_inverse.parallel import from_root
    from fem_inverse.sweeps.run import Options, run_study
    from fem_inverse.sweeps.study import Study, parse_vary

    interrupts.save_last_iterate()
    check_saving(out or Path(), force=force, resume=resume)
    study = Study.of(case, parse_vary(vary), changes or (), comm)
    if resume and out is None:
        out = from_root(comm, lambda: latest_folder(f"{study.path.stem}-sweep"))
    options = Options(force, resume, ranks_per_run, figures, numbered=True)
    with progress(f"Sweeping {case}"):
        result = run_study(study, out, options, comm)
    for index, failure in result.table["failure"].dropna().head(10).items():
        say(f"{study.name(index)}: {failure}", "red")
    say(f"Runs: {result.reason}.", "green" if result.converged else "yellow")
    say(f"Table: {result.folder}/results.csv")
    _end(result.folder, result.converged)


@app.command()
def reproduce(
    topic: Annotated[
        str | None, typer.Argument(metavar="[TOPIC]", help="Such as elastography. By default, all.")
    ] = None,
    out: Out = None,
    force: Force = False,
    quick: Annotated[bool, typer.Option("--quick", help="Skip the slow rows.")] = False,
) -> None:
    """Compute published results again, and compare."""
    comm = world()
    from fem_inverse.cli.comparisons import show_finding
    from fem_inverse.reproduce import topics

    with progress(f"Reproducing {topic or 'all topics'}", logging.WARNING):
        result, folder = topics.reproduce(
            topic, out, force=force, quick=quick, comm=comm, watch=show_finding
        )
    verdicts = ", ".join(f"{result.published[verdict]} {verdict}" for verdict in result.counts)
    say(f"Of {result.published.total()} published values: {verdicts}.")
    _end(folder)


@app.command()
def doctor() -> None:
    """Test the installation, and say how to cure what is missing."""
    if not is_root():
        return
    missing = []
    for name, detail, cure in examine():
        verdict = "ok" if cure is None else "MISSING"
        say(f"{verdict:<8}{name:<14}{detail}", "red" if cure else None)
        if cure is not None:
            say(f"{'':<22}Cure: {cure}")
            missing.append(name)
    if missing:
        raise SetupError(f"Not working: {', '.join(missing)}. The cures are listed above.")
