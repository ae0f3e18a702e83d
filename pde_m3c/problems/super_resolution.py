"""Super-resolution: one sharp image from blurry frames, and the affine warp of each."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from pde_m3c.grid.lattice import Grid
from pde_m3c.grid.registration import register
from pde_m3c.grid.warps import SuperResolution
from pde_m3c.linalg.arrays import Array, whole_number
from pde_m3c.linalg.probes import Stream, gaussian
from pde_m3c.methods.posterior.result import Result
from pde_m3c.model.hyperpriors import Gaussian
from pde_m3c.model.noise import Noise
from pde_m3c.model.parameter import Parameter
from pde_m3c.model.prior import White
from pde_m3c.model.problem import Problem
from pde_m3c.plots.fields import Panel
from pde_m3c.plots.summary import Extras
from pde_m3c.problems.example import Example
from pde_m3c.readers.images import read_image

_NOISE_STD, _PRIOR_STD, _LIMIT = 0.37, 25.0, 0.2


def photograph(size: int, path: Path | None = None) -> Array:
    """A square of `size` pixels in grey levels up to 255. The default ships with matplotlib."""
    if path is None:
        from matplotlib.cbook import get_sample_data

        path = Path(str(get_sample_data("grace_hopper.jpg", asfileobj=False)))
    image = read_image(path)
    side = min(image.shape)
    left = (image.shape[1] - side) // 2
    square = Image.fromarray(image[:side, left : left + side].astype(np.float32))
    small = np.asarray(square.resize((size, size), Image.Resampling.BOX), dtype=float)
    return small * 255 / (np.abs(image).max() or 1.0)


def camera_motion(frames: int) -> Array:
    """Warps with turns of up to 0.1 radians, shifts of up to 0.1 and a little shear."""
    generator, warps = np.random.default_rng(0), []
    for _ in range(frames):
        turn, *shift = generator.uniform(-0.1, 0.1, 3)
        rotation = np.array([[np.cos(turn) - 1, -np.sin(turn)], [np.sin(turn), np.cos(turn) - 1]])
        warps.append(np.c_[rotation + generator.uniform(-0.02, 0.02, (2, 2)), shift])
    return np.ravel(warps)


def super_resolution(
    size: int = 128, frames: int = 8, factor: int = 4, image: Path | None = None, seed: int = 0
) -> Example:
    """The paper's problem: a reference frame and `frames` warped ones."""
    warps = camera_motion(whole_number(frames, "frames"))
    camera = SuperResolution((size, size), factor, warps)
    truth = photograph(size, image).ravel()
    clean = camera.apply(truth[:, None])
    data = (clean + _NOISE_STD * gaussian(len(clean), seed, Stream.SYNTHETIC, range(1)))[:, 0]
    blurry = data.reshape(frames + 1, size // factor, size // factor)
    start = register(blurry, _LIMIT)
    forward = SuperResolution(
        (size, size), factor, Parameter(start, bounds=(-_LIMIT, _LIMIT), prior=Gaussian(0, 1))
    )
    problem = Problem(data, forward, White(std=_PRIOR_STD), Noise(std=_NOISE_STD), truth=truth)

    def extras(result: Result) -> Extras:
        def errors(axes: Any) -> None:
            axes.plot(start - warps, "x", label="pre-registration")
            spread = 2 * result.theta_std["forward.warps"]
            error = result.theta["forward.warps"] - warps
            axes.errorbar(range(len(warps)), error, spread, fmt=".", label="estimate ± 2 std")
            axes.set(title="Error of the warps", xlabel="entry of θ", ylabel="value − truth")
            axes.legend()

        coarse = Grid(blurry.shape[1:], factor, (factor - 1) / 2, "F", image=True).layout()
        panels = [
            Panel("Truth", truth, "grey level"),
            Panel("Posterior mean", result.posterior.mean, "grey level"),
            Panel("Reference frame", blurry[0].ravel(), "grey level", coarse),
            Panel("First warped frame", blurry[1].ravel(), "grey level", coarse),
        ]
        return Extras(panels, [errors], columns=4)

    return Example(problem, {"probes": 100}, {"forward.warps": warps}, extras)
