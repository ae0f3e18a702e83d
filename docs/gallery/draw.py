"""Run the demos that the arguments name, or all of them, and keep their pictures here."""

import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from PIL import Image

HERE = Path(__file__).resolve().parent
DEMOS = HERE.parents[1] / "demos"
BUILT_IN = ("advection-diffusion", "seismic", "super-resolution")
SCRIPTS = ["poisson_source", "buildings", "heat_3d", "traction", "heat_flux", "release"]
SCRIPTS += ["photoacoustics", "sphere", "pumping", "positive_source", "majorant"]
COMMANDS = {name: ["-m", "pde_m3c", "demo", name] for name in BUILT_IN}
COMMANDS |= {name: [DEMOS / f"{name}.py"] for name in SCRIPTS}
COMMANDS["survey"] = ["-m", "pde_m3c", "run", DEMOS / "survey" / "survey.toml"]
if find_spec("pygimli"):
    COMMANDS["resistivity"] = [DEMOS / "resistivity.py"]

for name in sys.argv[1:] or COMMANDS:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *COMMANDS[name]], cwd=folder, check=True)
        with Image.open(next(Path(folder).rglob("*.png"))) as picture:
            picture.thumbnail((1100, 1100), Image.Resampling.LANCZOS)
            picture.convert("RGB").quantize(200).save(HERE / f"{name}.png", optimize=True)
