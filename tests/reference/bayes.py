"""Bayes' rule by brute force, for finite-state problems in the form of `corrector_cases.json`.

It sums over every multiset of object states and every assignment of detections to objects or
clutter, and knows nothing of partitions or generating functions.
"""

import itertools
import json
import math
from pathlib import Path

import numpy as np


def load_cases():
    """The problems with exact answers."""
    return json.loads((Path(__file__).parents[1] / "data" / "corrector_cases.json").read_text())


def random_case(rng, points, *, states=3, max_objects=4, zeros=0.0):
    """A problem with random tables, in which a share `zeros` of the entries past P(0) is zero."""

    def table(size):
        weights = rng.integers(1, 10, size).astype(float)
        weights[1:] *= rng.random(size - 1) >= zeros
        return (weights / weights.sum()).tolist()

    return {
        "density": table(states),
        "cardinality": table(max_objects + 1),
        "detection": rng.uniform(0.5, 0.9, states).tolist(),
        "count": [table(points + 1) for _ in range(states)],
        "likelihood": rng.uniform(0.1, 3.0, (states, points)).tolist(),
        "clutter_count": table(points + 1),
        "clutter_density": rng.uniform(0.1, 1.0, points).tolist(),
    }


def solve(case, clump=None):
    """`log_likelihood`, `intensity` and `cardinality`, or None for an impossible scan.

    `clump` maps a tuple of detections to its density as one clump of clutter.
    """
    points, states = len(case["clutter_density"]), len(case["density"])
    subsets = [tuple(z for z in range(points) if bits >> z & 1) for bits in range(2**points)]
    of_object = np.array([[_object(case, x, held) for held in subsets] for x in range(states)])
    of_clutter = np.array([_clutter(case, held, clump) for held in subsets])

    joint, intensity = np.zeros(len(case["cardinality"])), np.zeros(states)
    for n, prior in enumerate(case["cardinality"]):
        # Each row sends every detection to one of n objects, or to clutter as source n.
        sources = np.array(list(itertools.product(range(n + 1), repeat=points)), dtype=int)
        held = [(sources == source) @ (2 ** np.arange(points)) for source in range(n + 1)]
        for objects in itertools.combinations_with_replacement(range(states), n):
            likelihood = of_clutter[held[n]]
            for index, x in enumerate(objects):
                likelihood = likelihood * of_object[x, held[index]] * case["density"][x]
            counts = [objects.count(x) for x in range(states)]
            orders = math.factorial(n) // math.prod(map(math.factorial, counts))
            weight = prior * orders * likelihood.sum()
            joint[n] += weight
            intensity += weight * np.array(counts)
    total = joint.sum()
    if total == 0:
        return None
    return {
        "log_likelihood": math.log(total),
        "intensity": intensity / total,
        "cardinality": joint / total,
    }


def _cluster(table, densities):
    """The density n! P(n) ∏ p(z) of an i.i.d. cluster."""
    n = len(densities)
    return math.factorial(n) * table[n] * math.prod(densities) if n < len(table) else 0.0


def _object(case, x, held):
    detected = _cluster(case["count"][x], [case["likelihood"][x][z] for z in held])
    return case["detection"][x] * detected + (0.0 if held else 1.0 - case["detection"][x])


def _clutter(case, held, clump):
    def single(points):
        return _cluster(case["clutter_count"], [case["clutter_density"][z] for z in points])

    def share_out(left, singles):
        if not left:
            return single(singles)
        first, others = left[0], left[1:]
        total = share_out(others, (*singles, first))
        for size in range(len(others) + 1):
            for mates in itertools.combinations(others, size):
                rest = tuple(z for z in others if z not in mates)
                total += clump((first, *mates)) * share_out(rest, singles)
        return total

    return single(held) if clump is None else share_out(held, ())
