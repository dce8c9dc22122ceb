"""Solve finite-state problems through the public corrector, in float64.

    python experiments/solve_cases.py CASES.json {subsets,cumulant,segments}

A case has `density` p(x), `cardinality` P(n), `detection` p_D(x), `count` P_z(n|x),
`likelihood` p_z(z|x) with a row a state, `clutter_count` P_FA(n) and `clutter_density` p_FA(z).
A state is a particle whose position is its index, and a detection's position is its index.
"""

import argparse
import json
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import etcphd

METHODS = {
    "subsets": etcphd.Subsets(),
    "cumulant": etcphd.Cumulant(),
    "segments": etcphd.Segments(link_distance=1e3),
}


class Lookup(eqx.Module):
    """A table read at the index that the first entry of each argument holds."""

    table: jax.Array

    def __call__(self, *vectors):
        return self.table[tuple(v[0].astype(int) for v in vectors[: self.table.ndim])]


@etcphd.jit
def correct_with_slope(tables, method):
    states = len(tables["density"])
    cloud = etcphd.Cloud(
        states=jnp.stack([jnp.arange(states), jnp.zeros(states)], axis=1)[None],
        log_weights=jnp.log(tables["density"] / tables["density"].sum())[None],
    )

    def corrected(detection):
        correction = etcphd.correct(
            etcphd.Intensity(cloud, log_weights=jnp.zeros(1)),
            etcphd.CountTable(tables["cardinality"]),
            etcphd.Scan(jnp.arange(len(tables["mask"]), dtype=float)[:, None], tables["mask"]),
            objects=etcphd.Particles(
                log_density=Lookup(jnp.log(tables["likelihood"]).T),
                count=lambda state: etcphd.CountTable(tables["count"][state[0].astype(int)]),
                size=1.0,
                particles=states,
            ),
            sensor=etcphd.CartesianSensor(detection_probability=Lookup(detection)),
            clutter=etcphd.Clutter(
                count=etcphd.CountTable(tables["clutter_count"]),
                density=etcphd.FunctionDensity(Lookup(jnp.log(tables["clutter_density"])), 1),
            ),
            method=method,
            capacity=etcphd.Capacity(objects=len(tables["cardinality"]) - 1, clusters=2),
        )
        return correction.log_likelihood, correction

    slope, correction = jax.grad(corrected, has_aux=True)(tables["detection"])
    posterior = correction.intensity
    log_masses = posterior.log_weights[:, None] + posterior.components.log_weights
    return correction, jnp.exp(log_masses).sum(axis=0), slope


def padded(values, *shape, fill=0.0):
    table = np.full(shape, fill)
    for index, row in enumerate(values):
        if len(shape) == 1:
            table[index] = row
        else:
            table[index, : len(row)] = row
    return table


def solve(cases, method):
    """The answer to each case. Cases are padded to a few shapes, so few programs compile."""
    limit = method.max_points or np.inf
    states = max(len(case["density"]) for case in cases)
    counts = max(2, *(len(case["cardinality"]) for case in cases))
    sizes = max(len(row) for case in cases for row in case["count"])
    alarms = max(len(case["clutter_count"]) for case in cases)
    answers = []
    for case in cases:
        detections = len(case["clutter_density"])
        if detections > limit:
            print(f"a case has {detections} detections; the limit is {limit}", file=sys.stderr)
            names = ("log_likelihood", "intensity", "cardinality", "d_log_likelihood_d_detection")
            answers.append(dict.fromkeys(names) | {"flagged": True})
            continue
        room = max(detections, 8)
        tables = {
            "mask": np.arange(room) < detections,
            "density": padded(case["density"], states),
            "cardinality": padded(case["cardinality"], counts),
            "detection": padded(case["detection"], states),
            "count": padded(case["count"], states, sizes),
            "likelihood": padded(case["likelihood"], states, room, fill=1.0),
            "clutter_count": padded(case["clutter_count"], alarms),
            "clutter_density": padded(case["clutter_density"], room, fill=1.0),
        }
        correction, intensity, slope = jax.device_get(correct_with_slope(tables, method))
        log_likelihood = float(correction.log_likelihood)
        answers.append(
            {
                "log_likelihood": log_likelihood if np.isfinite(log_likelihood) else None,
                "intensity": intensity[: len(case["density"])].tolist(),
                "cardinality": np.exp(correction.log_cardinality)[
                    : len(case["cardinality"])
                ].tolist(),
                "d_log_likelihood_d_detection": slope[: len(case["density"])].tolist(),
                "flagged": bool(correction.status),
            }
        )
    return answers


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases")
    parser.add_argument("method", choices=METHODS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with open(arguments.cases, encoding="utf-8") as file:
        cases = json.load(file)
    print(json.dumps(solve(cases, METHODS[arguments.method]) if cases else [], indent=1))


if __name__ == "__main__":
    main()
