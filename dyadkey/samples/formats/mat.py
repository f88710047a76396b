"""MATLAB files of every version. --column names a variable, or a field such as `run.rssi`."""

import warnings
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pymatreader

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.types import Array
from dyadkey.samples.arrays import MAX_LOADED, ArrayPicker, refuse_endless
from dyadkey.samples.columns import ALL, choose_a_column, side_columns
from dyadkey.samples.request import MAX_VALUES, Parsed, ReadRequest
from dyadkey.samples.text.fields import fold

_HEADER = 116  # bytes
_MAX_DEPTH = 8  # of structures


def read(chunks: Iterator[bytes], request: ReadRequest) -> Parsed:
    refuse_endless(request, "a MATLAB file")
    if request.origin.path is None:
        raise InputError("a MATLAB file cannot be read from a pipe or from gzip: unpack it")
    arrays = dict(_numeric(_load(request.origin.path), "", _MAX_DEPTH))
    if not arrays:
        raise InputError("no variable in it is an array of numbers")
    main = _main_variable(arrays, request)
    axis = -1 if request.options.transpose else 0
    rows = arrays[main].shape[axis]
    alike = {name: array for name, array in arrays.items() if array.shape[axis] == rows}
    for name in side_columns(request.options):
        if fold(name) in map(fold, arrays.keys() - alike.keys()):
            raise InputError(f"the variables of the flags must all have {rows:,} rows")
    # The header has the time of saving. In version 4 it is shorter, and the first values follow.
    with request.origin.path.open("rb") as file:
        opening = 0, _HEADER, 0 if file.read(6) == b"MATLAB" else _HEADER
    picker = ArrayPicker(request, default=main, opening=opening)
    yield from picker.pick_all({main: arrays[main]} | alike)


def _load(path: Path) -> dict[str, Any]:
    too_large = InputError(
        f"a MATLAB file may have {MAX_LOADED >> 20} MiB and {MAX_VALUES:,} values: "
        "save the samples by themselves, or as .npy"
    )
    if path.stat().st_size > MAX_LOADED:
        raise too_large
    try:
        with warnings.catch_warnings(action="ignore"):
            if sum(prod(shape) for _, shape, _ in pymatreader.whosmat(path)) <= MAX_VALUES:
                return dict(pymatreader.read_mat(path))
    except Exception:  # SciPy and h5py raise many kinds
        raise InputError("this is not a MATLAB file, or it is damaged: check --format") from None
    raise too_large


def _numeric(value: Any, name: str, depth: int) -> Iterator[tuple[str, Array]]:
    """Yield the arrays of several numbers that a value holds, with their dotted names."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if depth and not key.startswith("__"):
                yield from _numeric(inner, f"{name}.{key}".lstrip("."), depth - 1)
        return
    try:
        array = np.squeeze(np.asarray(value))
    except ValueError:  # cells of different sizes
        return
    if array.size > 1 and array.dtype.kind in "biufc":
        yield name, array.view(np.uint8) if array.dtype.kind == "b" else array


def _main_variable(arrays: dict[str, Array], request: ReadRequest) -> str:
    """Return the variable that --column starts with, or else the only one with no other use."""
    spec = fold((request.options.column or ALL).split(",")[0])
    stem = spec.partition("*")[0] if "*" in spec else None
    for name in arrays:
        if f"{spec}.".startswith(f"{fold(name)}.") or (stem and fold(name).startswith(stem)):
            return name
    taken = set(map(fold, side_columns(request.options)))
    others = [name for name in arrays if fold(name) not in taken]
    if len(others) != 1:
        raise choose_a_column(list(arrays))
    return others[0]
