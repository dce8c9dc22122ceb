"""An unfinished fit as plain arrays, with the means to tell whether it belongs to a problem."""

import dataclasses
import hashlib
from typing import Any, Protocol

import jax
import numpy as np

from etcphd.filtering.intensity import Capacity
from etcphd.learning.problem import Problem
from etcphd.parameters import get_parameter, walk_parameters


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """All that a fit needs to carry on.

    Attributes:
        identity: A digest of each thing that defines the fit, by a name that a user knows.
        path: The free vector at the start and after each step.
        losses: The loss at each.
        capacity: The capacities in use.
        memory: The optimiser's state.
    """

    identity: dict[str, str]
    path: np.ndarray
    losses: np.ndarray
    capacity: Capacity
    memory: list[np.ndarray]


class Store(Protocol):
    """Where a fit keeps its snapshot, such as `FitCheckpoint`."""

    def load(self, identity: dict[str, str]) -> Snapshot | None:
        """The snapshot of the fit with this identity, or None to start afresh."""

    def save(self, snapshot: Snapshot) -> None:
        """Keep this snapshot in place of the last."""


def identity(problem: Problem, optimiser: str) -> dict[str, str]:
    """A digest of the data, the choices and each starting value. It ignores padding."""
    tracker, data = problem.tracker, problem.data
    columns = ("points", "counts", "times", "sensors", "poses")
    truth = None if data.positions is None else data.positions[data.present]
    starts = {key: value for key, _, value in walk_parameters(tracker)}
    starts |= {entry.key: get_parameter(tracker, entry.key) for entry in problem.free.entries}
    return {
        "recordings": _digest([[getattr(r, name) for name in columns] for r in problem.recordings]),
        "truth or cutoff": _digest([truth, problem.cutoff]),
        "learned keys": ",".join(entry.key for entry in problem.free.entries),
        "optimiser": optimiser,
        "filter, tracks or seed": f"{tracker.filter},{tracker.track_rule},{problem.seed}",
        **{key: _digest(value) for key, value in starts.items()},
    }


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf, "<f8").tobytes())
    return digest.hexdigest()[:16]
