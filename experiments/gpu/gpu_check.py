"""Compare a GPU's results with the CPU's, and print the speed-up.

    python experiments/gpu/gpu_check.py

In float64 every run of a study, a log-likelihood and its gradient must agree. In float32 rounding
may tip a choice of partition or label, so single runs may differ and the mean GOSPA must agree.
"""

import argparse
import os
import sys
import time

import jax
import numpy as np

import etcphd
from etcphd.learning.objectives import log_likelihood


def timed_study(study, runs, devices):
    """The GOSPA of each run, and the runs a second once compiled."""
    etcphd.run_study(study, runs, devices=devices)
    start = time.perf_counter()
    result = etcphd.run_study(study, runs, devices=devices)
    return result.runs()["gospa"], runs / (time.perf_counter() - start)


def value_and_gradient(scene, device):
    scans = etcphd.pad(etcphd.simulate_recording(scene)[0])
    inputs = jax.device_put((scene.model, scans), device)
    found = etcphd.jit(jax.value_and_grad(log_likelihood))(*inputs)
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)])


def check(name, error, limit):
    passed = bool(error <= limit)
    print(f"  {name}: {error:.2g} (limit {limit:g}) {'ok' if passed else 'FAILED'}")
    return passed


def compare(scene, precision, runs, cpus, others):
    study, few = etcphd.Study(scene), min(runs, 512)
    reference, cpu_speed = timed_study(study, few, cpus)
    found, speed = timed_study(study, runs, others)
    print(
        f"{precision}: {speed:.0f} runs a second on {len(others)} × {others[0].device_kind}, "
        f"{cpu_speed:.0f} on {len(cpus)} CPU cores: a speed-up of {speed / cpu_speed:.1f}"
    )
    differ = ~np.isclose(found[:few], reference, rtol=1e-3, atol=0, equal_nan=True)
    if precision == "float32":
        print(f"  runs that differ by over 0.1%: {differ.sum()} of {few}")
        error = abs(np.nanmean(found[:few]) / np.nanmean(reference) - 1)
        return check("mean GOSPA, relative difference", error, 5e-3)
    ours, theirs = (value_and_gradient(scene, devices[0]) for devices in (cpus, others))
    error = np.max(np.abs(theirs - ours) / (1 + np.abs(ours)))
    passed = check("share of runs that differ by over 0.1%", differ.mean(), 0)
    again = value_and_gradient(scene, others[0])
    passed &= check("entries of the gradient that a second run changes", np.sum(again != theirs), 0)
    return check("log-likelihood and gradient, largest difference", error, 1e-6) and passed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scene", default="crossing")
    parser.add_argument("--runs", type=int, default=8192, help="runs on the GPUs")
    parser.add_argument(
        "--rehearse", action="store_true", help="try this script with a CPU core in the GPU's place"
    )
    arguments = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    cpus = jax.devices("cpu")
    if not arguments.rehearse and jax.default_backend() != "gpu":
        sys.exit("JAX finds no GPU: install the cuda extra and check nvidia-smi")
    others = cpus[-1:] if arguments.rehearse else jax.devices("gpu")
    passed = True
    for precision in ("float64", "float32"):
        jax.config.update("jax_enable_x64", precision == "float64")
        passed &= compare(
            etcphd.load_scene(arguments.scene), precision, arguments.runs, cpus, others
        )
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
