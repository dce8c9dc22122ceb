"""The timed jobs of the benchmark. Each runs in a process of its own and prints JSON.

python experiments/benchmark_jobs.py JOB [DATA]
"""

import dataclasses
import json
import sys
import time

import benchmark_scenes as scenes
import jax
import numpy as np

import etcphd

BATCH = 256


def timed(work, scans, repeats):
    """The milliseconds a scan of each repeat."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(1e3 * (time.perf_counter() - start) / scans)
    return times


def our_run(tracker, recording, truth, repeats=15):
    """`run` with the padding and capacities that `track` settles on."""
    live = etcphd.LiveTracker(tracker)
    tracks = etcphd.Result.join(list(live.extend(recording))).tracks
    scans = etcphd.pad(recording, points=live.points)
    arguments = jax.device_put((live.tracker, scans, etcphd.jit(etcphd.init)(live.tracker)))
    jax.clear_caches()  # so that tracing is timed too
    start = time.perf_counter()
    program = etcphd.run.lower(*arguments).compile()
    seconds, memory = time.perf_counter() - start, program.memory_analysis()
    return {
        "compile": seconds,
        "ms": timed(lambda: program(*arguments), len(recording), repeats),
        "bytes": memory.temp_size_in_bytes
        + memory.argument_size_in_bytes
        + memory.output_size_in_bytes,
        "gospa": scenes.gospa(tracks, truth),
        "points": recording.counts.mean(),
    }


def sparse(data):
    import baselines

    tracker, runs = scenes.benchmark_scene("many27", data)
    recording, truth = runs[0]
    baseline = timed(lambda: baselines.dbscan_gnn(recording, **baselines.SPARSE), len(recording), 3)
    result = {"baseline": baseline, "run": our_run(tracker, recording, truth)}

    def feed():
        live = etcphd.LiveTracker(tracker, points=int(recording.counts.max()))
        live.update([], recording.times[0])
        start = time.perf_counter()
        for points, seconds in zip(recording.scans(), recording.times, strict=True):
            live.update(points, seconds)
        return 1e3 * (time.perf_counter() - start) / len(recording)

    result["live"] = [feed() for _ in range(11)][1:]
    bursty = dataclasses.replace(tracker.clutter, dispersion=0.1)
    return result | {
        "bursty": our_run(dataclasses.replace(tracker, clutter=bursty), recording, truth)
    }


def accuracy(data):
    import baselines

    result = {}
    for name, settings in (("many27", baselines.SPARSE), ("close5", baselines.CLOSE)):
        tracker, runs = scenes.benchmark_scene(name, data)
        ours = [scenes.gospa(etcphd.track(tracker, scans).tracks, truth) for scans, truth in runs]
        theirs = [
            scenes.gospa(baselines.dbscan_gnn(scans, **settings), truth) for scans, truth in runs
        ]
        result[name] = [np.mean(ours), np.mean(theirs)]
    return result


def batch(data):
    jax.config.update("jax_num_cpu_devices", 2)
    tracker, runs = scenes.benchmark_scene("many27", data)
    room = max(int(recording.counts.max()) for recording, _ in runs)
    padded = [etcphd.pad(runs[run % 3][0], points=room) for run in range(BATCH)]
    scans = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
    work = lambda: etcphd.run_batch(tracker, scans)  # noqa: E731
    start = time.perf_counter()
    faults = int(np.count_nonzero(work().status))
    first = time.perf_counter() - start
    times = timed(work, scans.elapsed.size, 3)
    return {
        "ms": times,
        "compile": first - np.median(times) * scans.elapsed.size / 1e3,
        "faults": faults,
    }


def points(data):
    import baselines

    tracker, recording, truth = scenes.point_objects()
    baseline = timed(lambda: baselines.gm_phd(recording, tracker), len(recording), 3)
    theirs = scenes.gospa(baselines.gm_phd(recording, tracker), truth)
    return {
        "baseline": baseline,
        "baseline_gospa": theirs,
        "run": our_run(tracker, recording, truth),
    }


def sizes(data):
    scaled = {objects: our_run(*scenes.scaled(objects), repeats=7) for objects in (10, 30, 100)}
    return {"scaled": scaled, "dense": our_run(*scenes.dense(), repeats=5)}


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (sparse, accuracy, batch, points, sizes)}
    print(json.dumps(jobs[sys.argv[1]](sys.argv[2] if len(sys.argv) > 2 else None), default=float))
