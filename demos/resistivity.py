"""Electrical resistivity from a field survey, with pyGIMLi as the forward solver.

    b = log ρₐ(exp x) + e,   with x the logarithm of each cell's resistivity

pyGIMLi is not installed with this package: `pip install pygimli`, then
`python demos/resistivity.py survey.dat` with a survey in its unified data format. Without a file, a
survey is simulated over a resistive block in the upper of two layers.
"""

import sys

import numpy as np
from pygimli import meshtools
from pygimli.physics import ert

import pde_m3c as m3c


class Survey(m3c.NonlinearModel):
    def __init__(self, survey):
        manager = ert.ERTManager(survey)
        manager.setMesh(manager.createMesh(survey))
        self.solver, self.centres = manager.fop, np.array(manager.paraDomain.cellCenters())[:, :2]
        self.solver._core.setThreadCount(1)  # With two cores, its Jacobian is otherwise zero.

    def simulate(self, x):
        self.response = np.array(self.solver.response(np.exp(x)))
        return np.log(self.response)

    def jacobian(self, x):
        self.solver.createJacobian(np.exp(x))
        return np.array(self.solver.jacobian()) * np.exp(x) / self.response[:, None]


def simulated():
    scheme = ert.createData(elecs=2.0 * np.arange(21), schemeName="dd")
    ground = meshtools.createWorld([-40, 0], [80, -50], layers=[-7])
    ground += meshtools.createRectangle([14, -1.5], [22, -4.5], marker=3, area=0.3)
    for electrode in scheme.sensors():
        ground.createNode(electrode)
        ground.createNode(electrode - [0, 0.2])
    mesh, resistivities = meshtools.createMesh(ground, quality=33), [[1, 100], [2, 30], [3, 1000]]
    return ert.simulate(mesh, scheme, resistivities, noiseLevel=0.02, seed=0, verbose=False)


def main(file=None, out="results/resistivity"):
    survey = ert.load(file) if file else simulated()
    survey["k"] = ert.createGeometricFactors(survey)
    forward, data = Survey(survey), np.log(survey["rhoa"].array())
    unknown = {"std": m3c.Parameter(), "length": m3c.Parameter()}
    prior = m3c.PointMatern(forward.centres, nu=0.5, mean=np.median(data), **unknown)
    problem = m3c.Problem(data, forward, prior, m3c.Noise(m3c.Parameter()))
    return m3c.estimate(problem, out=out, overwrite=True, progress=print)


if __name__ == "__main__":
    main(*sys.argv[1:])
