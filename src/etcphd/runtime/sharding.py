"""Sharing work out over devices, and what the processes of several hosts tell one another."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from etcphd.errors import InputError
from etcphd.parameters import check_whole


def choose_devices(devices: int | Sequence[Any] | None) -> list[Any]:
    """All devices, the first few of each process, or those given."""
    if devices is None:
        return list(jax.devices())
    if isinstance(devices, Sequence) and len(devices):
        return list(devices)
    check_whole("devices", devices, 1, 4096)
    if devices > jax.local_device_count():  # type: ignore[operator]
        remedy = "ask for fewer"
        if jax.default_backend() == "cpu":
            remedy = f"call jax.config.update('jax_num_cpu_devices', {devices}) before using JAX"
        raise InputError(
            f"{devices} devices were asked for and JAX has {jax.local_device_count()} "
            f"({jax.default_backend()}): {remedy}"
        )
    by_process = (jax.local_devices(process) for process in range(jax.process_count()))
    return [device for local in by_process for device in local[:devices]]  # type: ignore[misc]


def put(value: Any, mesh: Mesh, spec: PartitionSpec) -> jax.Array:
    """A value that every process holds whole, on the mesh's devices."""
    value = np.asarray(value)
    value = value.astype(jax.dtypes.canonicalize_dtype(value.dtype))
    sharding = NamedSharding(mesh, spec)
    return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])


def gather(arrays: Any) -> Any:
    """Sharded arrays, whole and on the host, in every process."""
    if jax.process_count() == 1:
        return jax.device_get(arrays)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(arrays, tiled=True)


def smallest(number: int) -> float:
    """The least of every process's `number`."""
    return float(gather(np.array([number], np.float32)).min())


def anywhere(condition: bool) -> bool:
    """Whether the condition holds in any process."""
    return bool(gather(np.array([condition], np.int32)).any())


def broadcast(data: bytes) -> bytes:
    """The first process's `data`."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    size = int(broadcast_one_to_all(np.int32(len(data))))
    if not size:
        return b""
    shared = broadcast_one_to_all(np.frombuffer(data[:size].ljust(size), np.uint8))
    return np.asarray(shared, np.uint8).tobytes()
