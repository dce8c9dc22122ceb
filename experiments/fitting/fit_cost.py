"""The time of the log-likelihood's gradient against its value, and the gradient's memory.

    python experiments/fitting/fit_cost.py [--scans 100] [--repeats 15]

The gradient is by every parameter of the tracker, in reverse mode. The scene is `many27`'s size
throughout: 10 objects on average and 60 false alarms a scan, with that configuration's capacities.
"""

import argparse
import resource
import sys
import time

import jax
import numpy as np

import etcphd

STEADY = {
    "survival_probability": 0.97,
    "birth.rate": 0.3,
    "capacity": {"objects": 31, "components": 40, "clusters": 32},
}


def value(tracker, scans):
    return etcphd.log_likelihood(tracker, scans)


def value_and_gradient(tracker, scans):
    return jax.value_and_grad(etcphd.log_likelihood)(tracker, scans)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scans", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=15)
    arguments = parser.parse_args()
    scene = etcphd.load_scene("many", STEADY | {"scene.scans": arguments.scans})
    recording = etcphd.simulate_recording(scene)[0]
    inputs = jax.device_put((scene.model, etcphd.pad(recording)))
    counts = recording.counts
    print(f"{len(counts)} scans of {counts.mean():.0f} detections, {counts.max()} at most")

    programs = {}
    for function in (value, value_and_gradient):
        began = time.process_time()
        programs[function.__name__] = program = etcphd.jit(function).lower(*inputs).compile()
        scratch = program.memory_analysis().temp_size_in_bytes / 1e6
        took = time.process_time() - began
        print(f"{function.__name__}: compiled in {took:.0f} CPU s, {scratch:.1f} MB of scratch")

    times = {name: [] for name in programs}
    for _ in range(arguments.repeats):  # in turn, so that a busy machine slows both alike
        for name, program in programs.items():
            began = np.array([time.perf_counter(), time.process_time()])
            result = jax.block_until_ready(program(*inputs))
            times[name].append([time.perf_counter(), time.process_time()] - began)
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
                sys.exit(f"{name} is not finite: a scan raised a status, such as a full capacity")
    alone, both = (1e3 * np.median(each, axis=0) / len(counts) for each in times.values())
    for clock, first, second in zip(("wall", "CPU"), alone, both, strict=True):
        print(
            f"{clock} ms a scan: value {first:.2f}, both {second:.2f}, ratio {second / first:.2f}"
        )
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(f"peak memory of the process, the compiler included: {peak:.2f} GB")


if __name__ == "__main__":
    main()
