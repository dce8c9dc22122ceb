"""A pytree as one array of words.

Each array that enters or leaves a compiled call has a fixed cost, and on a GPU a transfer of its
own. For a single scan the few dozen leaves of the filter would cost as much as its arithmetic.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Packing:
    """Where the leaves of a pytree lie among the words.

    Attributes:
        structure: The pytree's structure.
        leaves: The shape and the dtype of each leaf.
        precision: The dtype of floats. A word is an integer of its width.
    """

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]
    precision: np.dtype

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        """The packing of trees like this one, at JAX's present precision."""
        leaves, structure = jax.tree.flatten(tree)
        types = tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
        return cls(structure, types, jax.dtypes.canonicalize_dtype(float))

    @functools.cached_property
    def word(self) -> np.dtype:
        """The dtype of the words."""
        return np.dtype(f"i{self.precision.itemsize}")

    @functools.cached_property
    def bounds(self) -> list[int]:
        """Where each leaf starts, and where the last ends."""
        return [0, *itertools.accumulate(math.prod(shape) for shape, _ in self.leaves)]

    def pack(self, tree: Any) -> jax.Array:
        """A tree's words, inside a compiled function."""
        parts = [
            leaf.astype(self.precision).view(self.word)
            if leaf.dtype.kind == "f"
            else leaf.astype(self.word)
            for leaf in jax.tree.leaves(tree)
        ]
        return jnp.concatenate([part.ravel() for part in parts])

    def fill(self, leaves: Iterable[np.ndarray]) -> np.ndarray:
        """The words of these leaves, on the host. A leaf with too few rows is followed by zeros."""
        words = np.zeros(self.bounds[-1], self.word)
        floats = words.view(self.precision)
        for leaf, start, (_, dtype) in zip(leaves, self.bounds, self.leaves, strict=False):
            (floats if dtype.kind == "f" else words)[start : start + leaf.size] = leaf.ravel()
        return words

    def unpack(self, words: Any) -> Any:
        """The tree, of NumPy or JAX arrays as the words are."""
        parts = (words[start:end] for start, end in itertools.pairwise(self.bounds))
        return self.structure.unflatten(
            (part.view(self.precision) if dtype.kind == "f" else part).astype(dtype).reshape(shape)
            for part, (shape, dtype) in zip(parts, self.leaves, strict=True)
        )

    def addresses(self) -> Any:
        """The tree with each entry's place among the words."""
        places = itertools.starmap(np.arange, itertools.pairwise(self.bounds))
        return self.structure.unflatten(
            place.reshape(shape) for place, (shape, _) in zip(places, self.leaves, strict=True)
        )


@dataclasses.dataclass(frozen=True, slots=True)
class Packed:
    """A pytree's words, with the means to read them."""

    packing: Packing
    words: Any

    @classmethod
    def of(cls, tree: Any, *, put: bool = True) -> "Packed":
        """The tree packed on the host, and `put` on the device. A call takes it there sooner."""
        packing = Packing.of(tree)
        words = packing.fill(map(np.asarray, jax.tree.leaves(tree)))
        return cls(packing, jax.device_put(words) if put else words)

    def on_host(self) -> Any:
        """The pytree, of NumPy arrays."""
        return self.packing.unpack(np.asarray(self.words))

    def tree(self) -> Any:
        """The pytree, on the device."""
        return jax.device_put(self.on_host())
