"""The majorant over F for a small seismic problem, as in the paper's supplement.

G(θ | θₜ) = F(θ) + ½ [trace(Ψₜ⁻¹Ψ) − m − logdet(Ψₜ⁻¹Ψ)] ≥ F(θ)
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pde_m3c as m3c
from pde_m3c.problems.seismic import seismic

ANCHOR = {"noise.variance": 1.0762e-4, "prior.std": 0.07, "prior.length": 0.2}


def main(out="results/majorant.png", points=9, **size):
    problem = seismic(**{"size": 32} | size).problem
    majorant = m3c.majorant(problem, ANCHOR)
    factors = 2 ** np.linspace(-0.5, 1.5, points)
    stds, lengths = ANCHOR["prior.std"] * factors, ANCHOR["prior.length"] * factors
    thetas = [[ANCHOR | {"prior.std": s, "prior.length": r} for r in lengths] for s in stds]
    below = np.array([[m3c.objective(problem, theta) for theta in row] for row in thetas])
    above = np.array([[majorant(theta) for theta in row] for row in thetas])

    figure, anchor = Figure(figsize=(13, 4), layout="constrained"), points // 4
    surface = figure.add_subplot(1, 3, 1, projection="3d")
    surface.set(xlabel="std", ylabel="length", zlabel="value", title="G lies above F")
    along_std, along_length = figure.add_subplot(1, 3, 2), figure.add_subplot(1, 3, 3)
    along_std.set(xlabel="std", ylabel="value", title="At length 0.2")
    along_length.set(xlabel="length", ylabel="value", title="At std 0.07")
    along_length.sharey(along_std)
    for values, label, colour in ((below, "F", "C0"), (above, "G(θ | θₜ)", "C1")):
        surface.plot_wireframe(*np.meshgrid(stds, lengths, indexing="ij"), values, color=colour)
        along_std.plot(stds, values[:, anchor], ".-", color=colour, label=label)
        along_length.plot(lengths, values[anchor], ".-", color=colour)
    surface.locator_params(nbins=4)
    surface.set_box_aspect(None, zoom=0.85)
    along_std.legend()
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=110)
    return below, above


if __name__ == "__main__":
    main()
    print("the picture is results/majorant.png")
