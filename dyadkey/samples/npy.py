"""NumPy's .npy format, streamed: one list of plain numbers, never a pickle."""

import io
import warnings
from collections.abc import Iterator
from itertools import chain
from math import prod
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from dyadkey.protocol.errors import InputError
from dyadkey.samples.types import NOTHING, Piece

MAGIC = b"\x93NUMPY"
_MAX_HEADER = 10_000


def read_npy(chunks: Iterator[bytes]) -> Iterator[Piece]:
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= 12 and len(head) >= (size := _header_size(head)):
            yield from _values(chain([head[size:]], chunks), *_describe(head[:size]))
            return
        yield NOTHING
    raise InputError("the file ends within its .npy header: copy it again, or check --format")


def _header_size(head: bytes) -> int:
    if not head.startswith(MAGIC) or head[6] not in (1, 2, 3):
        raise InputError("this is not a .npy file of version 1 to 3: check --format")
    start = 10 if head[6] == 1 else 12
    length = int.from_bytes(head[8:start], "little")
    if length > _MAX_HEADER:
        raise InputError(f"the .npy header is over the limit of {_MAX_HEADER} bytes")
    return start + length


def _describe(header: bytes) -> tuple[np.dtype[Any], int]:
    read = npy_format.read_array_header_1_0 if header[6] == 1 else npy_format.read_array_header_2_0
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, _, dtype = read(io.BytesIO(header[8:]))
    except Exception:  # NumPy lets through whatever Python's own parser raises
        raise InputError("the .npy header is damaged: save the array again") from None
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise InputError(f"the array holds {dtype.name}: save plain integers or floats")
    if sum(length != 1 for length in shape) > 1 or not 0 <= prod(shape) < 2**63:
        raise InputError("the array has several columns: save one, such as a[:, 0] or a.ravel()")
    return dtype, prod(shape)


def _values(chunks: Iterator[bytes], dtype: np.dtype[Any], total: int) -> Iterator[Piece]:
    done, rest = 0, b""
    for chunk in chunks:
        data = rest + chunk
        count = min(len(data) // dtype.itemsize, total - done)
        values = np.frombuffer(data, np.uint8 if dtype.kind == "b" else dtype, count)
        rest = data[count * dtype.itemsize :]
        if dtype.kind == "f":
            if not (finite := np.isfinite(values)).all():
                good = int(finite.argmin())
                yield Piece(values[:good].astype(np.float64))
                raise InputError(f"sample {done + good + 1}: {values[good]} is not a measurement")
            values = values.astype(np.float64, copy=False)
        yield Piece(values)
        done += count
        if done == total and rest:
            raise InputError(f"more data follows the array's {total} samples: save one array")
    if done < total:
        raise InputError(f"the array is cut short, at {done} of {total} samples: copy it again")
