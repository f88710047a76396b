"""NumPy's .npy format, streamed: plain numbers, never a pickle."""

import io
import warnings
from collections.abc import Iterator
from itertools import chain
from math import prod
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from dyadkey.protocol.errors import InputError
from dyadkey.samples.arrays import ArrayPicker, records
from dyadkey.samples.opening import binary_opening
from dyadkey.samples.request import MAX_VALUES, Parsed, ReadRequest, first_bytes
from dyadkey.samples.types import NOTHING

_MAGIC = b"\x93NUMPY"
_MAX_HEADER = 10_000


def read(chunks: Iterator[bytes], request: ReadRequest) -> Parsed:
    """Yield the rows along the first axis. If a row's values lie apart, load all at once."""
    head = yield from first_bytes(chunks, 12 + _MAX_HEADER, _has_whole_header)
    if not _has_whole_header(head):
        raise InputError("the file ends within its .npy header: copy it again, or check --format")
    offset = _header_size(head)
    dtype, shape, by_column = _describe(head[:offset])
    total, done = prod(shape), 0
    at_once = len(shape) > 1 and (by_column or request.options.transpose)
    unit = max(1, total if at_once else prod(shape[1:]))
    if unit > MAX_VALUES:
        raise InputError(
            f"over {MAX_VALUES:,} values would have to be loaded at once: "
            "save the array in C order, with one measurement a row"
        )
    opening = binary_opening(offset, dtype.itemsize * (1 if at_once else unit))
    picker = ArrayPicker(request, opening=opening)
    for block, rest in records(chain([head[offset:]], chunks), unit * dtype.itemsize):
        values = np.frombuffer(block, dtype)
        more = len(values) + done > total or (len(values) + done == total and rest)
        values = values[: total - done]
        done += len(values)
        if not len(values):
            yield NOTHING
        elif at_once:
            array = values.reshape(shape, order="F" if by_column else "C")
            yield from picker.pick_all({"": array})
        else:
            yield from picker.pick({"": values.reshape(-1, unit)})
        if more:
            raise InputError(f"more data follows the array's {total} samples: save one array")
    if done < total:
        raise InputError(f"the array is cut short, at {done} of {total} samples: copy it again")


def _has_whole_header(head: bytes) -> bool:
    return len(head) >= 12 and len(head) >= _header_size(head)


def _header_size(head: bytes) -> int:
    if not head.startswith(_MAGIC) or head[6] not in (1, 2, 3):
        raise InputError("this is not a .npy file of version 1 to 3: check --format")
    start = 10 if head[6] == 1 else 12
    length = int.from_bytes(head[8:start], "little")
    if length > _MAX_HEADER:
        raise InputError(f"the .npy header is over the limit of {_MAX_HEADER} bytes")
    return start + length


def _describe(header: bytes) -> tuple[np.dtype[Any], tuple[int, ...], bool]:
    parse = npy_format.read_array_header_1_0 if header[6] == 1 else npy_format.read_array_header_2_0
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, by_column, dtype = parse(io.BytesIO(header[8:]))
    except Exception:  # NumPy lets through whatever Python's own parser raises
        raise InputError("the .npy header is damaged: save the array again") from None
    if dtype.kind not in "biufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise InputError(f"the array holds {dtype.name}: save plain integers or floats")
    if min(shape, default=0) < 0 or prod(shape) >= 2**63:
        raise InputError("the .npy header is damaged: save the array again")
    lengths = tuple(length for length in shape if length != 1) or (1,)
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype, lengths, by_column
