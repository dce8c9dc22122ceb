"""Many recordings at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from etcphd.densities.base import Key
from etcphd.errors import InputError
from etcphd.filtering.estimate import Estimate
from etcphd.filtering.offers import split_keys
from etcphd.filtering.predictor import init
from etcphd.filtering.recursion import run
from etcphd.filtering.scan import Scan
from etcphd.filtering.tracker import Tracker
from etcphd.runtime.compiling import jit


def run_batch(tracker: Tracker, scans: Scan, key: Key = None) -> Estimate:
    """`run` on many recordings, shared out over this host's devices.

    Args:
        tracker: The filter's models.
        scans: Recordings padded to one shape and stacked along a first axis.
        key: The source of randomness for particles; each recording gets its own stream.
    """
    if jnp.ndim(scans.points) != 4:
        raise InputError("run_batch takes padded recordings stacked along a first axis")
    count, devices = len(scans.points), tuple(jax.local_devices()[: len(scans.points)])
    batch = scans, split_keys(key, count)
    if count % len(devices):
        batch = jax.tree.map(lambda x: x[np.arange(count + -count % len(devices)) % count], batch)
    estimates = _batch_program(devices)(tracker, batch)
    return jax.tree.map(lambda x: x[:count], estimates) if count % len(devices) else estimates


@functools.cache
def _batch_program(devices: tuple) -> Callable:
    def share(tracker: Tracker, batch: tuple[Scan, Key]) -> Estimate:
        def one(item: tuple[Scan, Key]) -> Estimate:
            return run(tracker, item[0], init(tracker, item[1]))[1]

        # A GPU wants the whole batch at once; a core is faster with one run in its cache.
        return jax.lax.map(one, batch) if devices[0].platform == "cpu" else jax.vmap(one)(batch)

    mesh, shared_out = jax.sharding.Mesh(np.array(devices), "runs"), jax.P("runs")
    specs: dict[str, Any] = {"in_specs": (jax.P(), shared_out), "out_specs": shared_out}
    return jit(jax.shard_map(share, mesh=mesh, check_vma=False, **specs))
