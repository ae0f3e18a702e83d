"""Which preconditioner a problem gets."""

from pde_m3c.methods.evaluation.coarse import Coarse
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import Preconditioner, Sketched, Sparse, Supplied
from pde_m3c.model.psi import Psi

_IN_ORDER = (Supplied, Sparse, Coarse, Sketched)


def choose_preconditioner(marginal: Marginal, psi: Psi) -> Preconditioner:
    """The first that applies."""
    candidates = (kind(marginal) for kind in _IN_ORDER)
    return next(candidate for candidate in candidates if candidate.applies(psi))
