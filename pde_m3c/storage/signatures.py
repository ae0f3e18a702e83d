"""Numbers that tell one problem from another, by the name of the part that they stand for."""

from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, generators
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import Psi

type Signature = dict[str, Array]

_BETWEEN_NODES = "the variance between the nodes"


def declared(problem: Problem) -> Signature:
    """What the user wrote. Starts and bounds that were left out are left out here too."""
    parts = {"the data": problem.data}
    parts |= {
        f"the covariate {k!r}": x for k, x in zip(problem.covariates, problem.trend.T, strict=True)
    }
    for name, parameter in problem.parameters.items():
        parts[f"the size of {name}"] = np.array([parameter.size], dtype=float)
        if parameter.start is not None:
            parts[f"the start of {name}"] = parameter.start.ravel()
        for side, bound in zip(("lower", "upper"), parameter.bounds or (), strict=False):
            parts[f"the {side} bound of {name}"] = bound.ravel().clip(-1e300, 1e300)
        if parameter.prior is not None:
            # Two densities that agree to second order at 1 and 2 are taken to be the same.
            parts[f"the hyperprior of {name}"] = np.ravel(
                parameter.prior.penalty(np.array([1.0, 2.0]))
            )
    return parts


def measured(psi: Psi) -> Signature:
    """What the operators do to one fixed vector."""
    operators = psi.operators

    def work(_: slice) -> Signature:
        x = psi.problem.space.white_noise(generators(0, Stream.CHECK, range(1)))
        return {
            "the forward model": psi.forward(x) + operators.offset(psi.forward_values),
            "the prior covariance": operators.dots(x, operators.covariance(x, psi.prior_values)),
            "the prior mean": operators.dots(x, psi.mean),
        }

    found = {"the noise": psi.noise(np.ones((psi.size, 1)))[:, 0]} | psi.share(work, 1)[0]
    return found | ({_BETWEEN_NODES: np.ones(1)} if psi.problem.between_nodes else {})


def revised(problem: Problem) -> list[str]:
    """The parts of `measured` that may have been corrected since checkpoints had format 1."""
    parts = {
        "the forward model": problem.forward._revised,
        "the prior covariance": problem.prior._revised,
        "the noise": problem.noise.switched_off.any(),
        _BETWEEN_NODES: True,
    }
    return [name for name, corrected in parts.items() if corrected]


def differences(before: Signature, now: Signature) -> list[str]:
    """The parts that changed. Not by hash: another rank count changes the last digits."""

    def same(old: Any, new: Any) -> bool:
        if old is None or new is None or old.shape != new.shape:
            return False
        return bool(np.abs(old - new).max() <= 1e-7 * np.abs(old).max())

    return [name for name in sorted(before | now) if not same(before.get(name), now.get(name))]
