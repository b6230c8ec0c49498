"""Time and memory to read ten times the rows, voxels or cells. See docs/benchmarks.md."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
from common import main, measure, row


def table(count):
    return np.random.default_rng(0).random((count, 4))


def volume(count):
    return np.random.default_rng(0).random((50, 50, count // 2500, 3)).astype(np.float32)


def text(header, separator):
    return lambda path, count: np.savetxt(
        path, table(count), delimiter=separator, header=header, comments=""
    )


def nifti(path, values):
    import nibabel

    nibabel.Nifti1Image(values, np.eye(4)).to_filename(path)


def grids(path, count):
    u = volume(count)
    np.savez(path, u=u, x=np.arange(50), y=np.arange(50), z=np.arange(u.shape[2]), axes="xyz")


def edf(path, count):
    import edfio

    traces = table(count).T.repeat(2, axis=0)
    signals = [edfio.EdfSignal(own, 2000, label=f"EMG{k}") for k, own in enumerate(traces)]
    edfio.Edf(signals).write(path)


def abaqus(path, count):
    nodes = np.arange(101 * (count // 100 + 1))
    first = nodes[:-101][nodes[:-101] % 101 < 100] + 1
    cells = np.column_stack([first, first, first + 1, first + 102, first + 101])
    with path.open("w") as file:
        for header, rows in [
            ("*Node", np.column_stack([nodes + 1, nodes % 101, nodes // 101])),
            ("*Element, type=CPS4", cells),
            ("*Nset, nset=Base", nodes[:101] + 1),
        ]:
            np.savetxt(file, rows, "%d", ", ", header=header, comments="")


# For each file: what reads it, the larger count, and what writes it.
FILES = {
    "table.csv": ("points", 10**6, text("x,y,ux,uy", ",")),
    "comsol.txt": ("points", 10**6, text("% Length unit: mm\n% X Y u (um) v (um)", " ")),
    "tecplot.dat": ("points", 10**6, text('VARIABLES = "x", "y", "u", "v"\nZONE F=POINT', " ")),
    "field.nii.gz": ("points", 10**7, lambda path, count: nifti(path, volume(count))),
    "grids.npz": ("points", 10**7, grids),
    "signals.edf": ("signals", 4 * 10**6, edf),
    "mesh.inp": ("mesh", 10**6, abaqus),
    "mask.nii.gz": ("mesh", 10**6, lambda path, n: nifti(path, np.uint8(volume(n)[..., 0] < 2))),
}


def write_job(path, count):
    FILES[Path(path).name][2](Path(path), int(count))
    return {}


def read_job(path, small):
    """The memory is what the peak grows by, after a small file has loaded all libraries."""
    import fem_inverse as fi

    kind = FILES[Path(path).name][0]
    read = {"points": fi.read_points, "mesh": fi.read_mesh, "signals": fi.semg.read_signals}[kind]
    read(small)
    # A virtual machine's host takes nine times as long over pages that have long been unused.
    np.ones(2**28)
    Path("/proc/self/clear_refs").write_text("5")
    before, start = peak(), process_time()
    read(path)
    return {"time": process_time() - start, "memory": peak() - before}


def peak():
    """In MB."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def tenfold(name):
    most = FILES[name][1]
    with TemporaryDirectory() as scratch:
        paths = {count: Path(scratch, str(count), name) for count in (10_000, most // 10, most)}
        for count, path in paths.items():
            path.parent.mkdir()
            measure(__file__, "write_job", path, count)
        first, *others = paths.values()
        # A user reads a file once, so each reading has its own process.
        runs = [[measure(__file__, "read_job", p, first) for p in others] for _ in range(3)]
    small, large = (min(own, key=lambda run: run["time"]) for own in zip(*runs, strict=True))
    for key, unit in ("time", "s"), ("memory", "MB"):
        figures = f"{large[key]:.3g} {unit}, {small[key]:.3g} {unit}"
        row(
            f"{name}, {most:,} against a tenth: {key}",
            figures,
            large[key] / small[key],
            at_most=12,
        )


if __name__ == "__main__":
    main(
        {name: partial(tenfold, name) for name in FILES},
        {"write_job": write_job, "read_job": read_job},
    )
