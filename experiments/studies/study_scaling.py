"""How a study's peak memory grows with its runs, and its throughput with its devices.

    python experiments/studies/study_scaling.py

Each measurement is a process of its own, pinned to its cores (Linux alone), with its program
already in the compilation cache so that the compiler's memory hides nothing. Use a quiet machine.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time


def measure(scene, runs, devices, cache):
    """Run one study into a folder, and print its throughput and peak memory."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:devices])
    import jax

    import etcphd

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_compilation_cache_dir", cache)
    marks = []
    with tempfile.TemporaryDirectory() as folder:
        etcphd.run_study(
            etcphd.load_study(scene),
            runs,
            out=folder,
            progress=lambda done, total: marks.append(
                (time.perf_counter(), time.process_time(), done)
            ),
        )
    # From the first chunk on: before it, the program is traced and loaded.
    seconds, cpu, done = (last - first for first, last in zip(marks[1], marks[-1], strict=True))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"speed": done / seconds, "cores": cpu / seconds, "peak": peak}))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scene", default="crossing")
    parser.add_argument("--only", choices=("memory", "throughput"))
    parser.add_argument("--repeats", type=int, default=3, help="of each throughput measurement")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        runs, devices, cache = arguments.measure
        return measure(arguments.scene, int(runs), int(devices), cache)
    if len(os.sched_getaffinity(0)) < 2 and arguments.only != "memory":
        sys.exit("the throughput needs two cores")

    with tempfile.TemporaryDirectory() as temporary:
        cache = os.environ.get("JAX_COMPILATION_CACHE_DIR", temporary)

        def child(runs, devices):
            command = [sys.executable, __file__, "--scene", arguments.scene, "--measure"]
            return json.loads(subprocess.check_output([*command, str(runs), str(devices), cache]))

        print(f"load average at the start: {os.getloadavg()[0]:.1f}", flush=True)
        if arguments.only != "throughput":
            child(64, 1)
            few, many = (child(runs, 1)["peak"] for runs in (1000, 10_000))
            print(f"peak memory: {few:.0f} MiB for 1,000 runs, {many:.0f} MiB for 10,000")
            print(f"  ratio {many / few:.2f}; the target is at most 1.3", flush=True)
        if arguments.only != "memory":
            pairs = [(child(1024, 1), child(1024, 2)) for _ in range(arguments.repeats)]
            for one, two in pairs:
                print(
                    f"runs a second: {one['speed']:.0f} on one core ({one['cores']:.2f} busy), "
                    f"{two['speed']:.0f} on two devices ({two['cores']:.2f} busy)"
                )
            ratio = statistics.median(two["speed"] / one["speed"] for one, two in pairs)
            print(f"  median ratio {ratio:.2f}; the target is at least 1.6")


if __name__ == "__main__":
    main()
