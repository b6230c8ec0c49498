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
SLOW = (
    "field-with-numbers",
    "flawed-recording",
    "floating-disc",
    "large-mesh",
    "sensor-window",
    "topology",
)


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
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.long] * (page.stem in SLOW))
        for page in sorted((ROOT / "docs" / "gallery").glob("*.md"))
    ],
)
def test_a_gallery_page_shows_its_program_and_what_that_prints(page, tmp_path):
    program = ROOT / "problems" / f"{page.stem.replace('-', '_')}.py"
    text = page.read_text("utf-8")
    assert f"```python\n{program.read_text('utf-8')}```" in text
    if "```text" in text:  # else it needs measured data, and has its own test
        printed = subprocess.check_output(
            [sys.executable, program], cwd=tmp_path, text=True, timeout=280
        )
        assert f"```text\n{printed}```" in text


def test_links_lead_to_files_and_the_readme_lists_every_page():
    pages = sorted((ROOT / "docs").rglob("*.md"))
    for page in (ROOT / "README.md", *pages):
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in pages if f"({page.relative_to(ROOT)})" not in readme] == []


@pytest.mark.parametrize("name", ["case_keys.py", "interface.py"])
def test_the_generated_pages_follow_the_code(name):
    script = runpy.run_path(str(ROOT / "scripts" / name))  # DOLFINx wants text in sys.argv
    assert script["PAGE"].read_text("utf-8") == script["page"]()
