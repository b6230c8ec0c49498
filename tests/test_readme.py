"""The programs in the README and the manual run as they are printed."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
GALLERY = runpy.run_path(str(ROOT / "scripts" / "gallery.py"))
QUICK = "blind-modulus", "boundary-control", "dic-export", "one-quantity", "recorded-trials", "tank"
NUMBER = r"-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?"


def run_page(page, folder):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    (folder / "program.py").write_text("\n".join(blocks), "utf-8")
    environment = os.environ | {"FEM_INVERSE_RENDERER": "matplotlib"}
    subprocess.run(
        [sys.executable, "program.py"], cwd=folder, env=environment, check=True, timeout=280
    )


def test_the_readme_program_recovers_its_coefficient(tmp_path):
    run_page("README.md", tmp_path)
    folder = tmp_path / "conductivity"
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["converged"]
    assert summary["rms_residual"] == pytest.approx(2e-4, rel=0.02)
    found = pd.read_csv(folder / "parameter.csv")
    truth = 1 + 2 * np.exp(-40 * ((found.x - 0.3) ** 2 + (found.y - 0.65) ** 2))
    assert np.linalg.norm(found.value - truth) < 0.05 * np.linalg.norm(truth)
    assert (folder / "report.html").is_file()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * (name not in QUICK))
        for name in GALLERY["PAGES"]
    ],
)
def test_a_gallery_page_shows_what_its_program_prints(name, tmp_path):
    page = GALLERY["PAGES"][name]
    source, text = GALLERY["source_of"](page), page.read_text("utf-8")
    assert f"\n{source.read_text('utf-8')}```" in text
    assert (ROOT / "docs" / "images" / f"{name}.png").stat().st_size < GALLERY["MOST_BYTES"]
    if name == "tank":  # it needs measured data, and has its own test
        return
    shown, printed = re.search("```text\n(.*?)```", text, re.S)[1], GALLERY["run"](source, tmp_path)
    assert all((tmp_path / figure).is_file() for figure in GALLERY["FIGURES"][name])
    if source.suffix == ".py":
        assert printed == shown
    else:
        require_same_answer(printed, shown)


def require_same_answer(found, shown):
    """A report has more digits than all machines agree on."""
    assert re.sub(NUMBER, "", found) == re.sub(NUMBER, "", shown)
    numbers = ([float(n.replace(",", "")) for n in re.findall(NUMBER, t)] for t in (found, shown))
    assert next(numbers) == pytest.approx(next(numbers), rel=0.05)


@pytest.mark.long
def test_the_tutorial_finds_its_weak_spot(tmp_path):
    page, source = (
        (ROOT / "docs" / "tutorial-files.md").read_text("utf-8"),
        ROOT / "problems" / "strip.toml",
    )
    shown = re.search("opens with the answer:\n\n```text\n(.*?)```", page, re.S)[1]
    require_same_answer(GALLERY["run"](source, tmp_path), shown)
    assert source.read_text("utf-8").partition('"identify"\n\n')[2] in page
    found = pd.read_csv(tmp_path / "out" / "parameter.csv")
    distance = np.hypot(found.x - 38, found.y - 11)
    assert found.value[distance < 3].median() == pytest.approx(500, rel=0.1)
    assert found.value[distance > 7].median() == pytest.approx(1200, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("tool", ["fem_inverse", "dolfin-adjoint", "hIPPYlib"])
def test_the_programs_of_three_tools_print_the_same(tool, tmp_path):
    page, python = (ROOT / "docs" / "other-tools.md").read_text("utf-8"), [sys.executable]
    if tool != "fem_inverse":
        if not (ROOT / ".venv-legacy" / "ready").exists():
            pytest.skip("make benchmark NAME=coefficient installs the other tools")
        python = runpy.run_path(str(ROOT / "benchmarks" / "common.py"))["legacy_fenics"]()
    program = re.search(f"## With {tool}\n.*?```python3?\n(.*?)```", page, re.S)[1]
    (tmp_path / "program.py").write_text(program)
    printed = subprocess.check_output([*python, "program.py"], cwd=tmp_path, text=True, timeout=280)
    assert f"```text\n{printed.splitlines()[-1]}\n```" in page


def test_links_lead_to_files_and_the_readme_lists_every_page():
    pages = sorted((ROOT / "docs").rglob("*.md"))
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *pages):
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in pages if f"({page.relative_to(ROOT)})" not in readme] == []


@pytest.mark.parametrize("name", ["case_keys.py", "interface.py"])
def test_the_generated_pages_follow_the_code(name):
    script = runpy.run_path(str(ROOT / "scripts" / name))  # DOLFINx wants text in sys.argv
    assert script["PAGE"].read_text("utf-8") == script["page"]()


def test_the_file_of_each_gallery_page_is_there():
    assert [
        name for name, page in GALLERY["PAGES"].items() if not GALLERY["source_of"](page).exists()
    ] == []
