"""Arrow to NumPy and back through buffers: pyarrow's own converters import pandas, at 0.4 s."""

import numpy as np
import pyarrow as pa


def to_numpy(array: pa.Array, dtype: type) -> np.ndarray:
    """A read-only view of numbers whose Arrow type is `dtype`; null slots hold anything."""
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def nulls(array: pa.Array) -> np.ndarray:
    """Which slots are null."""
    if not array.null_count:
        return np.zeros(len(array), bool)
    return to_numpy(array.is_null().cast(pa.uint8()), np.uint8).astype(bool)


def to_arrow(values: np.ndarray, blank: np.ndarray | None = None) -> pa.Array:
    """Numbers, with NaN or else those that are `blank` as null; anything else as text."""
    if values.dtype.kind in "iuf":
        values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
        valid = np.packbits(~(np.isnan(values) if blank is None else blank), bitorder="little")
        kind, buffers = pa.from_numpy_dtype(values.dtype), [valid, values]
    else:
        items = values.astype(str) if values.dtype.kind in "SMm" else values
        texts = [str(item).encode(errors="replace") for item in items.tolist()]
        offsets = np.cumsum([0, *map(len, texts)], dtype=np.int32)
        valid = np.packbits(np.diff(offsets) > 0, bitorder="little")
        kind, buffers = pa.string(), [valid, offsets, np.frombuffer(b"".join(texts), np.uint8)]
    return pa.Array.from_buffers(kind, len(values), [pa.py_buffer(part) for part in buffers])
