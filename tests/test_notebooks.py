"""The notebooks run in a real kernel, and the manual's programs run as they are printed."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

# What the text of each notebook says of the value of its cell with the tag "claim".
CLAIMS = {
    "elastography": pytest.approx(2.5, rel=0.1),
    "electrode": pytest.approx(2, rel=0.1),
    "parameter-study": pytest.approx(0.005, rel=0.1),
    "semg": pytest.approx(9, abs=0.3),
    "sensorimotor": pytest.approx(0.3, rel=0.1),
    "sensors": pytest.approx(0.95, abs=0.015),
    "your-own-pde": pytest.approx(0.8, rel=0.03),
}

IDENTIFY = """
import fem_inverse as fi

model = fi.diffusion(fi.box([[0, 0], [1, 1]], 6), source=1, values={"all": 0})
result = fi.identify(model, fi.simulate(model, "1 + x"), initial=1.0, weight=1e-8)
"""


def program(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


# A page that imports the package is a whole program. The others show fragments.
PROGRAMS = [
    page
    for page in sorted((ROOT / "docs").glob("*.md"))
    if re.search(r"^(import fem_inverse|from fem_inverse import)", program(page), re.MULTILINE)
]


def execute(notebook, folder, renderer="matplotlib"):
    """Run the cells in `folder` without a display, in a new kernel of this interpreter."""
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND", "FEM_INVERSE_RENDERER")
    environment = {key: value for key, value in os.environ.items() if key not in hidden}
    if renderer:
        environment["FEM_INVERSE_RENDERER"] = renderer
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=manager, timeout=280)
    return client.execute(cwd=folder, env=environment, cleanup_kc=True).cells


def cells_of(*sources):
    return nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(text) for text in sources])


def shown(cell):
    """What a cell displayed, by media type."""
    outputs = cell.get("outputs", [])
    return {kind: data for output in outputs for kind, data in output.get("data", {}).items()}


def has_image(cell):
    return "image/png" in shown(cell) or "data:image/png" in shown(cell).get("text/html", "")


def test_a_result_displays_itself(tmp_path):
    watched = (
        "seen, shell = [], get_ipython()\n"
        "shell.display_pub.register_hook(lambda m: seen.append(m['content']['data']) or m)\n"
    )
    sources = watched + IDENTIFY, "result", "result.plot()", "seen[0]"
    first, card, figure, bar = execute(cells_of(*sources), tmp_path)
    assert "<progress>" in shown(bar)["text/plain"] and shown(first) == {"text/plain": ""}
    assert "The best fit" in shown(card)["text/html"]
    assert "rms residual" in shown(card)["text/html"]
    assert has_image(card)
    assert has_image(figure)


@pytest.mark.long
def test_the_default_renderer_needs_no_display(tmp_path):
    notebook = cells_of(IDENTIFY, "result.plot()", "bool(result.converged)")
    _, figure, afterwards = execute(notebook, tmp_path, renderer=None)
    assert has_image(figure)
    assert shown(afterwards)["text/plain"] == "True"


def test_notebooks_are_stored_with_their_pictures():
    assert {path.stem for path in NOTEBOOKS} == set(CLAIMS)
    for path in NOTEBOOKS:
        notebook = nbformat.read(path, as_version=4)
        nbformat.validate(notebook)
        assert notebook.metadata.kernelspec.name == "python3"
        assert any(map(has_image, notebook.cells)), path.name
        assert path.stat().st_size < 250_000, path.name
        assert tempfile.gettempdir() + os.sep not in path.read_text("utf-8"), path.name


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_shows_a_picture_and_what_it_claims(path, tmp_path):
    cells = execute(nbformat.read(path, as_version=4), tmp_path)
    (claim,) = (cell for cell in cells if "claim" in cell.metadata.get("tags", []))
    assert float(shown(claim)["text/plain"]) == CLAIMS[path.stem]
    assert any(map(has_image, cells))
    assert not any("not converged" in shown(cell).get("text/html", "") for cell in cells)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.long
@pytest.mark.parametrize("page", PROGRAMS, ids=lambda page: page.stem)
def test_a_documented_program_runs(page, tmp_path):
    (tmp_path / "program.py").write_text(program(page), "utf-8")
    environment = os.environ | {"FEM_INVERSE_RENDERER": "matplotlib"}
    command = [sys.executable, "program.py"]
    run = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=280
    )
    assert run.returncode == 0, run.stderr
    if shown := re.findall(r"```\n\n```text\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        assert run.stdout == "".join(shown)
