"""The two ways in which the package fails."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message names it."""


class SolveError(RuntimeError):
    """A solve failed at the current θ. At a trial θ the optimizer shortens its step."""
