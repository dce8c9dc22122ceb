"""JAX's default random bits in one kernel. On a CPU its own take ten passes through memory.

Reference: J. Salmon, M. Moraes, R. Dror and D. Shaw, "Parallel random numbers: as easy as 1, 2, 3".
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jaxtyping import Array, PRNGKeyArray

_PARITY = np.uint32(0x1BD11BDA)
_ROTATIONS = (17, 29, 16, 24), (13, 15, 26, 6)


def unrolled(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key that gives the same numbers, and sooner."""
    is_default = jax.random.key_impl(key) == threefry_prng_impl.name
    if not (is_default and jax.config.values["jax_threefry_partitionable"]):
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)


def _bits(key: Array, width: int, shape: Sequence[int]) -> Array:
    """Threefry-2x32 of the counters 0, 1, …"""
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = words[0], words[1] + jnp.arange(math.prod(shape), dtype=jnp.uint32)
    for turn in range(1, 6):
        for rotation in _ROTATIONS[turn % 2]:
            high += low
            low = high ^ (low << rotation | low >> 32 - rotation)
        high, low = high + words[turn % 3], low + words[(turn + 1) % 3] + turn
    bits = high.astype(jnp.uint64) << 32 | low if width == 64 else high ^ low
    return bits.astype(f"uint{width}").reshape(shape)


_UNROLLED = define_prng_impl(
    key_shape=threefry_prng_impl.key_shape,
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    fold_in=threefry_prng_impl.fold_in,
    random_bits=_bits,
    name="unrolled_threefry",
)
