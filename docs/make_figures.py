"""Redraws the guides' pictures, by running the code on their pages. All of them take a few minutes.

python docs/make_figures.py [NAME ...]
"""

import base64
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
WIDTH, HEIGHT, COLOURS = 1100, 800, 96

# For each guide, the file that its example writes. A report stands for its first map.
PICTURES = {
    "block": "results/*/head.png",
    "capture-zone": "zone/zone.within-3650.png",
    "concepts": "sample/conductivity.png",
    "conductivity": "sample/conductivity.png",
    "dam": "results/*/head.png",
    "four-schemes": "results/*/comparison.png",
    "large-runs": "multilevel/convergence.png",
    "mesh-error": "adapted/mesh.png",
    "meshes": "check/site.png",
    "observations": "posterior/posterior.conductivity.png",
    "own-schemes": "comparison.html",
    "paper": "results/*/convergence.png",
    "pumping-test": "results/*/posterior.fit.png",
    "python": "flow-cell.html",
    "random-domain": "results/*/distributions.png",
    "ranges": "ranges/distributions.png",
    "reports": "first/head.png",
    "sampling-error": "tight/convergence.png",
    "schemes": "compared/accuracy.png",
    "next-head": "next/arrival.next-head.png",
    "sensitivity": "shares/head-map.png",
    "sites": "results/*/head.png",
    "time": "summer/fall.series.png",
    "travel-times": "spill/spill-paths.png",
    "tutorial": "first/head.png",
    "valley": "results/*/zone.within-3650.png",
    "water-table": "ridge/wet.below-1.png",
    "well-field": "results/*/head.png",
}
PAGES = {"next-head": "sensitivity", "capture-zone": "travel-times"}  # of a guide's second picture


def rtqmc(*arguments):
    subprocess.run([sys.executable, "-m", "rtqmc", *arguments], check=True)


def follow(name):
    """Do what the page says, until the picture exists."""
    if name == "paper":
        rtqmc("paper")
        return
    names = {}
    for skipped, language, code in BLOCK.findall(
        (DOCS / "guides" / f"{PAGES.get(name, name)}.md").read_text(encoding="utf-8")
    ):
        if skipped or any(Path().glob(PICTURES[name])):
            continue
        if language == "python":
            exec(code, names)
        elif language == "toml" and (file := re.match(r"# (\S+\.toml)\n", code)):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            for line in code.splitlines():
                if not any(Path().glob(PICTURES[name])):
                    rtqmc(*shlex.split(line)[1:])


def picture_in(path):
    if path.suffix == ".html":
        encoded = re.search(r">Maps</h2>.*?base64,([\w+/=]+)", path.read_text(encoding="utf-8"), re.DOTALL)[1]
        return Image.open(io.BytesIO(base64.b64decode(encoded)))
    return Image.open(path)


def save_small(image, name):
    """A palette keeps the file small enough for the repository."""
    image = image.convert("RGB")
    image.thumbnail((WIDTH, HEIGHT), Image.Resampling.LANCZOS)
    image.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(DOCS / "figures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            shutil.copytree(DOCS.parent / "examples" / "aquifer", folder, dirs_exist_ok=True)
            follow(name)
            save_small(picture_in(next(Path().glob(PICTURES[name]))), name)
