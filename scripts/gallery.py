"""Run the gallery's programs and cases, and renew their pages: python scripts/gallery.py [NAME ...]

A page names its file in problems/. Its first listing is then that file. Its text block is what
the program prints, or the answer with which the case's report opens.
"""

import html
import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page for page in sorted((ROOT / "docs" / "gallery").glob("*.md"))}
MOST_BYTES = 100_000

# For each page, the figures that its run leaves, to be shown side by side.
FIGURES = {
    "blind-modulus": ["strip/fit.png"],
    "boundary-control": ["boundary-control/control.png", "boundary-control/state.png"],
    "dic-export": ["strip/fit.png"],
    "elastography": ["out/parameter.png"],
    "elastography-3d": ["out/parameter.png"],
    "electrodes": ["electrodes/sensors.png"],
    "error-bars": ["error-bars/std.png"],
    "field-sensors": ["field/std.png", "corner/std.png"],
    "field-with-numbers": ["field-with-numbers/parameter_k.png"],
    "flawed-recording": ["unit/traces.png"],
    "floating-disc": ["floating-disc/fit.png"],
    "image-and-mask": ["organ/fit.png"],
    "initial-state": ["initial-state/parameter.png", "initial-state/series.png"],
    "large-mesh": ["large-mesh/parameter.png"],
    "markov-chains": ["markov-chains/pairs.png"],
    "motor-unit": ["out/fibre.png"],
    "nonlinear": ["results/nonlinear/parameter.png"],
    "one-quantity": ["one-quantity.png"],
    "pipette": ["out/state.png"],
    "planned-fit": ["planned-fit/estimates.png", "planned-fit/mesh.png"],
    "pumping-test": ["out/series.png"],
    "reach": ["out/moments.png"],
    "recorded-trials": ["reach.png"],
    "regularisers": ["regularisers.png"],
    "round-hole": ["round-hole/mesh.png", "round-hole/estimates.png"],
    "rubber-sheet": ["out/reactions.png"],
    "sampling-times": ["sampling-times/optimality.png"],
    "sensor-window": ["sensor/mesh.png"],
    "sensors": ["out/sensors.png"],
    "shear-pulse": ["out/parameter.png"],
    "shear-waves": ["out/helmholtz.png"],
    "tank": ["tank.png"],
    "tensile-test": ["out/parameter_young.png"],
    "topology": ["heat-sink/control.png"],
    "worker-pool": ["worker-pool.png"],
}
STRIP = "elastography", "sensors", "topology", "pipette"


def source_of(page):
    return ROOT / re.search(r"`(problems/[\w.-]+)`", page.read_text("utf-8"))[1]


def run(source, folder):
    """What a program prints, or the answer of a case, whose result is then in folder/out."""
    if source.suffix == ".py":
        return subprocess.check_output([sys.executable, source], cwd=folder, text=True)
    command = [sys.executable, "-m", "fem_inverse", "run", source, "--out", "out"]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return answer_in(Path(folder, "out"))


def answer_in(result):
    report = (result / "report.html").read_text("utf-8")
    answer = html.unescape(re.search('<p class="answer">(.*?)</p>', report)[1])
    return answer.replace("\N{NO-BREAK SPACE}", " ").replace(". ", ".\n") + "\n"


def draw_tank(folder):
    """The program saves the classes of one target, and needs the measured data."""
    import matplotlib.pyplot as plt

    data = Path(os.environ["FEM_INVERSE_DATA"], "tank").absolute()
    figure, panels = plt.subplots(1, 2, figsize=(7, 3.6), layout="constrained")
    for target, panel in enumerate(panels, 1):
        files = data / "ref.mat", data / f"data{target}.mat", Path(folder, "classes.npy")
        subprocess.run([sys.executable, ROOT / "problems" / "tank.py", *files], check=True)
        classes = np.choose(np.load(files[2]), [0, -1, 1])
        panel.imshow(classes, cmap="RdBu_r", vmin=-1.3, vmax=1.3, extent=(-115, 115, -115, 115))
        panel.add_patch(plt.Circle((0, 0), 115, fill=False))
        panel.set(title=f"Target {target}", xlabel="x [mm]", ylabel="y [mm]")
    figure.savefig(Path(folder, "tank.png"), dpi=140)


def save(files, name, height=None):
    """Side by side, with as few colours and pixels as it takes to be small."""
    images = [Image.open(file).convert("RGB") for file in files]
    height = height or min(image.height for image in images)
    images = [own.resize((own.width * height // own.height, height)) for own in images]
    whole = Image.fromarray(np.hstack([np.asarray(image) for image in images]))
    path = ROOT / "docs" / "images" / f"{name}.png"
    for width, colours in (1300, 192), (1100, 128), (950, 96), (800, 64), (650, 48):
        whole.thumbnail((width, 900))
        whole.quantize(colours, dither=Image.Dither.NONE).save(path, optimize=True)
        if path.stat().st_size < MOST_BYTES:
            return


def renew(name):
    page, source = PAGES[name], source_of(PAGES[name])
    blocks = {{".py": "python", ".toml": "toml"}[source.suffix]: source.read_text("utf-8")}
    with TemporaryDirectory() as folder:
        if name == "tank":
            draw_tank(folder)
        else:
            blocks["text"] = run(source, folder)
        save([Path(folder, figure) for figure in FIGURES[name]], name)
    text = page.read_text("utf-8")
    for kind, block in blocks.items():
        old = re.search(f"```{kind}\n(.*?)```", text, re.DOTALL)
        text = text[: old.start(1)] + block + text[old.end(1) :]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    measured = "FEM_INVERSE_DATA" in os.environ
    for name in sys.argv[1:] or [name for name in PAGES if measured or name != "tank"]:
        print(name, flush=True)
        renew(name)
    save([ROOT / "docs" / "images" / f"{name}.png" for name in STRIP], "strip", height=400)
