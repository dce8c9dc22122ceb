"""The timed jobs of the benchmark. Each runs in a process of its own and prints JSON.

python experiments/benchmarks/benchmark_jobs.py JOB [DATA]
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


def timed(work, scans):
    """The milliseconds a scan."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return 1e3 * (time.perf_counter() - start) / scans


def in_turn(timers, rounds):
    """The times of each timer. They take turns, so that a busy spell of the host hits all alike."""
    return np.transpose([[timer() for timer in timers] for _ in range(rounds)]).tolist()


def our_run(tracker, recording, truth):
    """A timer of `run`, with the padding and capacities that `track` settles on; and its facts."""
    live = etcphd.LiveTracker(tracker)
    tracks = etcphd.Result.join(list(live.extend(recording))).tracks
    scans = etcphd.pad(recording, points=live.points)
    arguments = jax.device_put((live.tracker, scans, etcphd.jit(etcphd.init)(live.tracker)))
    jax.clear_caches()  # so that tracing is timed too
    start = time.perf_counter()
    program = etcphd.run.lower(*arguments).compile()
    seconds, memory = time.perf_counter() - start, program.memory_analysis()
    return lambda: timed(lambda: program(*arguments), len(recording)), {
        "compile": seconds,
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
    bursts = dataclasses.replace(tracker.clutter, dispersion=0.1)
    time_run, run = our_run(tracker, recording, truth)
    time_bursty, bursty = our_run(dataclasses.replace(tracker, clutter=bursts), recording, truth)
    scans = list(zip(recording.scans(), recording.times, strict=True))

    def time_live():
        live = etcphd.LiveTracker(tracker, points=int(recording.counts.max()))
        live.update([], recording.times[0])
        return timed(lambda: all(live.update(*scan) is not None for scan in scans), len(scans))

    baseline, run["ms"], live, bursty["ms"] = [], [], [], []
    for _ in range(5):
        baseline += [timed(lambda: baselines.dbscan_gnn(recording, **baselines.SPARSE), len(scans))]
        more = in_turn([time_run, time_live, time_bursty], 6)
        for times, found in zip((run["ms"], live, bursty["ms"]), more, strict=True):
            times += found
    return {"baseline": baseline, "run": run, "live": live, "bursty": bursty}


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
    times = [timed(work, scans.elapsed.size) for _ in range(3)]
    return {
        "ms": times,
        "compile": first - np.median(times) * scans.elapsed.size / 1e3,
        "faults": faults,
    }


def points(data):
    import baselines

    tracker, recording, truth = scenes.point_objects()
    peer = lambda: baselines.gm_phd(recording, tracker)  # noqa: E731
    time_run, run = our_run(tracker, recording, truth)
    baseline, run["ms"] = in_turn([lambda: timed(peer, len(recording)), time_run], 3)
    return {"baseline": baseline, "baseline_gospa": scenes.gospa(peer(), truth), "run": run}


def sizes(data):
    cases = {objects: scenes.scaled(objects) for objects in (10, 30, 100)}
    timers, runs = zip(*(our_run(*case) for case in (*cases.values(), scenes.dense())), strict=True)
    for run, times in zip(runs, in_turn(timers, 11), strict=True):
        run["ms"] = times
    return {"scaled": dict(zip(cases, runs[:-1], strict=True)), "dense": runs[-1]}


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (sparse, accuracy, batch, points, sizes)}
    print(json.dumps(jobs[sys.argv[1]](sys.argv[2] if len(sys.argv) > 2 else None), default=float))
