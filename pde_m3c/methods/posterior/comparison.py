"""Several results for the same data, side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.methods.posterior.result import Result

_COLUMNS = {
    "log_evidence": ("log evidence", ".2f"),
    "error": ("±", ".2g"),
    "below_best": ("below the best", ".2f"),
    "parameters": ("parameters", "d"),
    "rmse": ("RMSE", ".4g"),
    "crps": ("CRPS", ".4g"),
    "coverage": ("coverage", ".1%"),
}


@dataclass(frozen=True)
class Comparison:
    """`rows` by name, from the highest evidence down, and `notes` on what limits the comparison."""

    rows: dict[str, dict[str, Any]]
    notes: list[str]

    @property
    def best(self) -> str:
        """The name of the result with the highest evidence."""
        return next(iter(self.rows))

    def __str__(self) -> str:
        table = [["model", *(title for title, _ in _COLUMNS.values())]]
        for name, row in self.rows.items():
            table.append([name, *(format(row[key], style) for key, (_, style) in _COLUMNS.items())])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in table
        ]
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])


def compare(results: Mapping[Any, Result] | Sequence[Result]) -> Comparison:
    """A table of the evidence and the leave-one-out scores of `results`, by name or in a list.

    Results for different data are refused.
    """
    if not isinstance(results, Mapping):
        results = dict(enumerate(results if isinstance(results, Sequence) else [], 1))
    named = {str(name): result for name, result in results.items()}
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise InputError("compare takes a list of results, or a dictionary of them by name")
    first = next(iter(named))
    for name, result in named.items():
        if not np.isfinite(result.log_evidence):
            raise InputError(
                f"result {name} has no evidence: its solves failed, or an earlier release stored "
                "it; run it again"
            )
        if not _same(result, named[first], "data"):
            raise InputError(
                f"results {first} and {name} are of different data, so their evidence cannot be "
                "compared"
            )
    named = dict(sorted(named.items(), key=lambda item: -item[1].log_evidence))
    highest = max(result.log_evidence for result in named.values())
    rows = {
        name: {
            "log_evidence": result.log_evidence,
            "error": result.log_evidence_error,
            "below_best": highest - result.log_evidence,
            "parameters": len(result.labels),
            **result.scores,
        }
        for name, result in named.items()
    }
    return Comparison(rows, list(_notes(named)))


def _same(one: Result, other: Result, part: str) -> bool:
    mine, theirs = one.fingerprints[part], other.fingerprints[part]
    return mine[0] == theirs[0] and np.abs(mine - theirs).max() <= 1e-9 * np.abs(mine[1:]).max()


def _notes(named: dict[str, Result]) -> Iterator[str]:
    (name, best), *others = named.items()
    if not all(_same(best, result, "covariates") for _, result in others):
        yield (
            "The covariates differ. Their flat prior leaves the evidence a constant that depends "
            "on their units, so compare these by RMSE and CRPS, and not by evidence."
        )
    if len({len(result.labels) for result in named.values()}) > 1:
        yield (
            "The evidence is that at the estimated θ, since a flat hyperprior gives none over all "
            "θ. Each further parameter gains about ½ by chance, and has to gain 2 to count."
        )
    for other, result in others[:1]:
        if best.log_evidence - result.log_evidence < 2 * np.hypot(
            best.log_evidence_error, result.log_evidence_error
        ):
            yield f"{name} and {other} are within their Monte Carlo error; use more probes."
    for other, result in named.items():
        if not result.converged:
            yield f"{other} did not converge, so its evidence is too low."
