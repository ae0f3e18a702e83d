"""Electrical resistivity from a field survey, with pyGIMLi as the forward solver.

    b = log ρₐ(exp x) + e,   with x the logarithm of each cell's resistivity

pyGIMLi is not installed with this package: `pip install pygimli`, then
`python demos/resistivity.py survey.dat` with a survey in its unified data format.
"""

import sys

import numpy as np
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


def main(file, out="results/resistivity"):
    survey = ert.load(file)
    survey["k"] = ert.createGeometricFactors(survey)
    forward, data = Survey(survey), np.log(survey["rhoa"].array())
    unknown = {"std": m3c.Parameter(), "length": m3c.Parameter()}
    prior = m3c.PointMatern(forward.centres, nu=0.5, mean=np.median(data), **unknown)
    problem = m3c.Problem(data, forward, prior, m3c.Noise(m3c.Parameter()))
    return m3c.estimate(problem, out=out, overwrite=True, progress=print)


if __name__ == "__main__":
    main(*sys.argv[1:])
