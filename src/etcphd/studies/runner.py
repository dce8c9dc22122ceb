"""Driving a study's program chunk by chunk, over every device of every process."""

import collections
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from etcphd.errors import InputError
from etcphd.metrics.distances import METRICS, over_run
from etcphd.parameters import check_whole
from etcphd.runtime.identity import pinned
from etcphd.runtime.sharding import choose_devices, gather, put, smallest
from etcphd.studies.design import Study
from etcphd.studies.program import AXIS, SERIES, Plan, chunk_program, identify_functions
from etcphd.studies.provenance import Stretch, extended, maker
from etcphd.studies.smoothed import SmoothedFilters
from etcphd.studies.study_result import StudyResult

MAX_ROWS = 20_000_000  # of runs × grid points × filters; they take 72 bytes each
_CPU_CHUNK = 16  # faster a run than one at a time
_CPU_POINTS = 2**20  # of a chunk's scans, so that a large scene takes fewer runs at once
_GPU_CHUNK = 4096
_SMALL_GPU = 2**32  # bytes
_PROBE = 16  # trials in the program whose memory is measured
_IN_FLIGHT = 3  # chunks queued at once, so that no device idles while the host adds up


class Runner:
    """A study under way. Its memory is one chunk's, and a row of metrics for each trial.

    Args:
        study: What to run.
        runs: How many runs at each point of the grid.
        devices: As for `choose_devices`.
        chunk: How many trials a device takes at once, vmapped; by default, what suits it.
    """

    def __init__(self, study: Study, runs: int, devices: Any = None, chunk: int | None = None):
        points, filters = len(study.points), len(study.filters)
        check_whole("runs", runs, 1, MAX_ROWS // (points * filters))
        if chunk is not None:
            check_whole("chunk", chunk, 1, 2**20)
        self.study, self.trials, self.done, self._chunk = study, runs * points, 0, chunk
        self.mesh = Mesh(np.array(choose_devices(devices)), (AXIS,))
        plan, self.functions = Plan.of(study), identify_functions(study)
        self._plan = pinned(plan, self.functions)
        self._smoothed = SmoothedFilters(study) if study.smoothed else None
        self._maker = maker(list(self.mesh.devices))
        self._earlier: tuple[Stretch, ...] = ()
        self._values = np.empty((self.trials, filters, len(METRICS)))
        self._status = np.empty((self.trials, filters), np.int32)
        self._failed_scan = np.empty_like(self._status)
        self._totals = np.zeros((points, filters, len(SERIES), study.scene.scans))

    def resume(self, earlier: StudyResult) -> None:
        """Take over the finished trials of the same study."""
        self.done = done = len(earlier.status)
        if done > self.trials:
            runs = -(-done // len(earlier.points))
            raise InputError(f"it holds {runs} runs already: ask for as many, or for more")
        self._values[:done], self._status[:done] = earlier.values, earlier.status
        self._failed_scan[:done], self._totals[:] = earlier.failed_scan, earlier.totals
        self._earlier = earlier.made_by

    def result(self) -> StudyResult:
        """The trials finished so far."""
        return StudyResult(
            list(self.study.filters),
            self.study.points,
            self._values[: self.done],
            self._status[: self.done],
            self._failed_scan[: self.done],
            self._totals.copy(),
            extended(self._earlier, self.done, self._maker),
        )

    def chunks(self) -> Iterator[int]:
        """Run the remaining trials, and yield the number done after each chunk."""
        if self.done == self.trials:
            return
        plan = jax.tree.map(lambda leaf: put(leaf, self.mesh, PartitionSpec()), self._plan)
        each = self._trials_a_device(plan)
        program, size = chunk_program(self.mesh), each * self.mesh.size
        queue: collections.deque = collections.deque()
        try:
            for start in range(self.done, self.trials, size):
                # The last chunk repeats its last trial, so that one program serves all.
                numbers = np.minimum(np.arange(start, start + size), self.trials - 1)
                queue.append(
                    program(plan, put(numbers.astype(np.int32), self.mesh, PartitionSpec(AXIS)))
                )
                if len(queue) == _IN_FLIGHT:
                    yield self._add(*gather(queue.popleft()))
            while queue:
                yield self._add(*gather(queue.popleft()))
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise InputError(
                f"a chunk of {each} runs does not fit the device's memory: lower `chunk` (--chunk)"
            ) from None

    def _trials_a_device(self, plan: Plan) -> int:
        share, device = -(-self.trials // self.mesh.size), self.mesh.local_devices[0]
        if self._chunk is not None:
            return min(self._chunk, share)
        if device.platform == "cpu" or self._smoothed is not None:  # the host sets the pace
            scene = self._plan.scenes.first
            return max(1, min(share, _CPU_CHUNK, _CPU_POINTS // (scene.scans * scene.points)))
        numbers = put(np.zeros(_PROBE * self.mesh.size, np.int32), self.mesh, PartitionSpec(AXIS))
        probe = chunk_program(self.mesh).lower(plan, numbers).compile()  # type: ignore[attr-defined]
        # An allocator that takes memory on demand reports no limit. All processes must agree.
        limit = smallest((device.memory_stats() or {}).get("bytes_limit") or _SMALL_GPU)
        return fitting_chunk(share, bytes_a_trial(probe, _PROBE), limit)

    def _add(self, series: np.ndarray, status: np.ndarray) -> int:
        count = min(len(series), self.trials - self.done)
        series, status = series[:count].astype(np.float64), status[:count].copy()
        if self._smoothed is not None:
            self._smoothed.rescore(self.done, series, status)
        rows, clean = slice(self.done, self.done + count), np.asarray(~status.any(axis=2))
        with np.errstate(invalid="ignore"):
            metrics = over_run(dict(zip(SERIES, np.moveaxis(series, 2, 0), strict=True)))
        values = np.stack([metrics[name] for name in METRICS], axis=2)
        self._values[rows] = np.where(clean[..., None], values, np.nan)
        self._status[rows] = np.bitwise_or.reduce(status, axis=2)
        self._failed_scan[rows] = np.where(clean, -1, np.argmax(status != 0, axis=2))
        # Trial by trial, so that the sums do not depend on where the chunks end.
        totals, point = self._totals.copy(), np.arange(rows.start, rows.stop) % len(self._totals)
        np.add.at(totals, point, np.where(clean[..., None, None], series, 0.0))
        self._totals, self.done = totals, rows.stop  # together, whenever an interrupt comes
        return self.done


def bytes_a_trial(compiled: Any, trials: int) -> float:
    """The device memory that each of a compiled chunk's `trials` takes, queued results included."""
    memory = compiled.memory_analysis()
    return (memory.temp_size_in_bytes + _IN_FLIGHT * memory.output_size_in_bytes) / trials


def fitting_chunk(trials: int, bytes_each: float, memory: float) -> int:
    """The size of the fewest equal chunks that each take at most half of `memory`."""
    largest = min(max(int(0.5 * memory / bytes_each), 1), _GPU_CHUNK)
    return -(-trials // -(-trials // largest))
