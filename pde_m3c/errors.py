"""The ways in which the package fails, or objects."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message names it."""


class SolveError(RuntimeError):
    """A solve failed at the current θ. At a trial θ the optimizer shortens its step."""


class InputWarning(UserWarning):
    """Something the user gave is used, but not in the way that they may expect."""
