"""One sharp image from nine blurry frames, eight of them moved by unknown affine warps.

b⁰ = D x + e,   bⁱ = D S(θⁱ) x + e,   x ~ N(0, 25² I),   e ~ N(0, 0.37² I)
"""

import numpy as np
from matplotlib.cbook import get_sample_data
from PIL import Image

import pde_m3c as m3c

WARPS = (np.random.default_rng(0).uniform(-1, 1, (8, 2, 3)) * (0.04, 0.04, 0.1)).ravel()


def main(size=128, **options):
    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as photograph:
        square = photograph.convert("F").resize(
            (size, size), Image.Resampling.BOX, (0, 0, 512, 512)
        )
    truth = np.asarray(square, dtype=float).ravel()
    clean = m3c.SuperResolution((size, size), 4, WARPS).apply(truth[:, None])
    data = clean + 0.37 * np.random.default_rng(1).standard_normal(clean.shape)

    start = m3c.register(data.reshape(9, size // 4, size // 4), limit=0.2)
    warps = m3c.Parameter(start, bounds=(-0.2, 0.2), prior=m3c.Gaussian(0, 1))
    forward = m3c.SuperResolution((size, size), 4, warps)
    problem = m3c.Problem(data, forward, m3c.White(std=25), m3c.Noise(std=0.37), truth=truth)
    return m3c.estimate(problem, "m3c", probes=100, **options)


if __name__ == "__main__":
    main(progress=print, out="results/super_resolution", overwrite=True)
