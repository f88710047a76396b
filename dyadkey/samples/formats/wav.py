"""WAV audio. A frame is a row, and its channels are the columns.

Plain samples are streamed, so that a recorder may still be writing. libsndfile decodes the rest.
"""

import io
import struct
from collections.abc import Generator, Iterator
from itertools import chain

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.arrays import MAX_LOADED, ArrayPicker, records, refuse_endless
from dyadkey.samples.errors import require
from dyadkey.samples.opening import binary_opening
from dyadkey.samples.request import MAX_VALUES, Parsed, ReadRequest
from dyadkey.samples.types import NOTHING, LocatedRows

_SHORTEST_HEADER, _MAX_HEADER = 44, 2**20
_UNKNOWN = 0x7FFF0000  # a recorder that writes to a pipe states this size or more, or none
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_PLAIN = {
    **{(_PCM, size): code for size, code in {1: "u1", 2: "<i2", 3: "V3", 4: "<i4"}.items()},
    **{(_FLOAT, size): f"<f{size}" for size in (4, 8)},
}
_DAMAGED = "the WAV header is damaged: save the file again, or check --format"


def read(chunks: Iterator[bytes], request: ReadRequest) -> Parsed:
    head, parts = yield from _header(chunks)
    code, channels = _encoding(head, parts)
    if code is None:
        refuse_endless(request, "compressed audio")
        frames = yield from _decoded(head, chunks)
        opening = 0, _SHORTEST_HEADER, 0  # any byte of the data may tell of many frames
        yield from ArrayPicker(request, "frame", opening=opening).pick_all({"": frames})
        return
    start, size = parts[b"data"]
    is_last = int.from_bytes(head[4:8], "little") + 8 <= start + size + 1
    frame = channels * np.dtype(code).itemsize
    picker = ArrayPicker(request, "frame", opening=binary_opening(start, frame))
    open_ended = not 0 < size < _UNKNOWN or (request.origin.endless and is_last)
    left = 2**63 if open_ended else size - size % frame
    for block, _ in records(chain([head[start:]], chunks), frame):
        block, left = block[:left], max(0, left - len(block))
        yield from picker.pick({"": _frames(block, code, channels)}) if block else [NOTHING]


def _header(
    chunks: Iterator[bytes],
) -> Generator[LocatedRows, None, tuple[bytes, dict[bytes, tuple[int, int]]]]:
    """Return the bytes read so far, and the start and size of each part up to the samples."""
    head, place, parts = b"", 12, {}
    for chunk in chunks:
        head += chunk
        if len(head) >= 12 and head[8:12] != b"WAVE":
            raise InputError("this is not a WAV file: check --format")
        if len(head) >= 12 and not head.startswith(b"RIFF"):
            return head, {}
        while place + 8 <= len(head) and place <= _MAX_HEADER:
            name, size = struct.unpack_from("<4sI", head, place)
            parts[name] = place + 8, size
            if name == b"data":
                return head, parts
            place += 8 + size + size % 2
        if place > _MAX_HEADER:
            break
        yield NOTHING
    raise InputError(_DAMAGED)


def _encoding(head: bytes, parts: dict[bytes, tuple[int, int]]) -> tuple[str | None, int]:
    """Return NumPy's code for a sample, if it is a plain one, and the number of channels."""
    if not parts:
        return None, 0
    start, size = parts.get(b"fmt ", (0, 0))
    if size < 16:
        raise InputError(_DAMAGED)
    kind, channels, _, _, frame = struct.unpack_from("<HHIIH", head, start)
    if kind == _EXTENSIBLE and size >= 26:
        kind = int.from_bytes(head[start + 24 : start + 26], "little")
    if not channels or (kind in (_PCM, _FLOAT) and frame % channels):
        raise InputError(_DAMAGED)
    return _PLAIN.get((kind, frame // channels)), channels


def _frames(block: bytes, code: str, channels: int) -> Array:
    if code != "V3":
        return np.frombuffer(block, code).reshape(-1, channels)
    padded = np.pad(np.frombuffer(block, np.uint8).reshape(-1, 3), [(0, 0), (1, 0)])
    return (padded.view("<i4") >> 8).reshape(-1, channels)


def _decoded(head: bytes, chunks: Iterator[bytes]) -> Generator[LocatedRows, None, Array]:
    soundfile = require("soundfile", "wav")
    file = io.BytesIO()
    for chunk in chain([head], chunks):
        if file.tell() + file.write(chunk) > MAX_LOADED:
            raise InputError(f"compressed audio may have {MAX_LOADED >> 20} MiB: save it as PCM")
        yield NOTHING
    file.seek(0)
    try:
        with soundfile.SoundFile(file) as sound:
            if sound.frames * sound.channels > MAX_VALUES:
                raise InputError(f"compressed audio may have {MAX_VALUES:,} values: save it as PCM")
            wide = sound.subtype in ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")
            frames: Array = sound.read(sound.frames, "float64" if wide else "int16", always_2d=True)
    except soundfile.SoundFileError:
        raise InputError(_DAMAGED) from None
    return frames
