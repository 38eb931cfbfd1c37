"""Checksums of what a user's simulator returns."""

import pickle
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

# Of a sample that cannot be turned into bytes. No checksum is negative.
UNKNOWN = -1


def digests(samples: Iterable[Any]) -> list[int]:
    return [_digest(sample) for sample in samples]


def _digest(sample: Any) -> int:
    try:
        return zlib.crc32(_as_bytes(sample))
    except Exception:  # An object may raise anything when it is pickled.
        return UNKNOWN


def _as_bytes(data: Any) -> bytes:
    """The same numbers give the same bytes, however they were put together."""
    if type(data) in (np.ndarray, float, int, bool) or isinstance(data, np.generic):
        array = np.asarray(data)
        return _as_bytes(array.tolist()) if array.dtype.kind == "O" and array.ndim else array.tobytes()
    if type(data) in (tuple, list):
        return b",".join(map(_as_bytes, data))
    if type(data) is dict or (hasattr(data, "columns") and hasattr(data, "items")):
        return b",".join(sorted(str(key).encode() + _as_bytes(value) for key, value in data.items()))
    if hasattr(data, "to_numpy"):
        return _as_bytes(data.to_numpy())
    return data.encode() if type(data) is str else pickle.dumps(data, 5)
