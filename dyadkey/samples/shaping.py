"""What applies to the values of every format: --missing and --iq."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array, Mask
from dyadkey.samples.columns import side_columns
from dyadkey.samples.errors import SampleError
from dyadkey.samples.reading import Reading
from dyadkey.samples.text.fields import bare
from dyadkey.samples.types import NOTHING, Piece, rows_with


def shaped(pieces: Iterator[Piece], reading: Reading) -> Iterator[Piece]:
    count = 0
    for piece in _in_pairs(pieces, reading):
        if not piece:
            yield NOTHING
            continue
        if (marker := reading.options.missing) is not None:
            lost = rows_with(_is_lost(piece.values, marker))
            values = piece.values.copy()
            values[lost] = 0
            piece = replace(piece, values=values, missing=lost)
        if reading.options.iq or piece.values.dtype.kind == "c":
            piece = replace(piece, values=_magnitudes(piece.values, reading))
        if piece.values.dtype.kind == "f":
            yield from _finite(_as_type(piece, np.dtype(np.float64)), count, reading)
        else:
            yield _as_type(piece, piece.values.dtype.newbyteorder("="))
        count += len(piece)


def _as_type(piece: Piece, dtype: np.dtype[Any]) -> Piece:
    return (
        piece if piece.values.dtype == dtype else replace(piece, values=piece.values.astype(dtype))
    )


def _in_pairs(pieces: Iterator[Piece], reading: Reading) -> Iterator[Piece]:
    """With --iq, two single values in a row make one row."""
    odd = NOTHING.values
    for piece in pieces:
        if not (piece and reading.options.iq) or piece.values.dtype.kind == "c":
            yield piece
        elif piece.values.ndim == 1 and not (piece.index is not None or _labelled(reading)):
            values = np.concatenate([odd, piece.values]) if len(odd) else piece.values
            count, lines = len(values) // 2, piece.lines
            lines = None if lines is None else lines[1 - len(odd) :: 2]
            odd = values[2 * count :]
            reading.hold("pairs", bool(len(odd)))
            yield Piece(values[: 2 * count].reshape(count, 2), None, lines)
        elif (width := piece.values[0].size) % 2:
            raise InputError(f"--iq takes values in pairs, and a row has {width}: check --column")
        else:
            yield piece
    if len(odd):
        raise InputError("--iq takes values in pairs, and one is left over at the end")


def _labelled(reading: Reading) -> bool:
    return bool(side_columns(replace(reading.options, where=())))


def _is_lost(values: Array, marker: str) -> Mask:
    """Text readers have already turned a marker that is a word into NaN."""
    try:
        number = float(bare(marker).replace(",", "."))
    except ValueError:
        number = math.nan
    with np.errstate(over="ignore"):
        lost: Mask = (values == number) | np.isnan(values)
    return lost


def _magnitudes(values: Array, reading: Reading) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        if values.dtype.kind == "c":
            reading.note("magnitudes of complex values")
            return np.abs(values.astype(np.complex128))
        reading.note("magnitudes of I/Q pairs")
        magnitudes: Array = np.hypot(values[:, ::2], values[:, 1::2], dtype=np.float64)
    return magnitudes[:, 0] if magnitudes.shape[1] == 1 else magnitudes


def _finite(piece: Piece, before: int, reading: Reading) -> Iterator[Piece]:
    """With an index, a row with NaN is a lost packet."""
    if np.isfinite(piece.values).all():
        yield piece
        return
    bad = rows_with(~np.isfinite(piece.values))
    if piece.index is not None and (reading.tolerant or not np.isinf(piece.values).any()):
        yield piece[~bad]
        return
    good = int(bad.argmax())
    yield piece[:good]
    place = piece.place_of(good, before, reading.unit)
    value = piece.values[~np.isfinite(piece.values)][0]
    raise SampleError(f"{place}: {value} is not a measurement: mend it, or give --missing {value}")
