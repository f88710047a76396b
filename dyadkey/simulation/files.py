"""A source's samples as files: packed bits for two symbols, and else one value a line."""

import signal
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from dyadkey.simulation.sources import Source, Stream
from protocol.errors import InputError

_WRITES_A_SECOND = 10


def suffix_of(source: Source) -> str:
    return ".bin" if source.plan.alphabet == 2 else ".txt"


def write_samples(stream: Stream, alphabet: int, paths: Sequence[Path], samples: int) -> None:
    if alphabet == 2:
        samples += -samples % 8  # padding would pass for samples
    _append(_first(stream, samples), alphabet, paths)


def follow(stream: Stream, alphabet: int, paths: Sequence[Path], rate: int) -> None:
    """Append `rate` samples a second, until a signal comes."""
    if len({path.stat().st_size if path.exists() else 0 for path in paths}) > 1:
        raise InputError(f"{paths[0]} and {paths[1]} are out of step: remove both")
    _append(_paced(stream, rate), alphabet, paths)


def _append(stream: Stream, alphabet: int, paths: Sequence[Path]) -> None:
    width = len(str(alphabet - 1))
    lines = np.array([f"{symbol:{width}}\n" for symbol in range(alphabet)], "S")
    with ExitStack() as stack:
        files = [stack.enter_context(path.open("ab")) for path in paths]
        for sides in stream:
            for file, values in zip(files, sides, strict=True):
                file.write((np.packbits(values) if alphabet == 2 else lines[values]).tobytes())
                file.flush()


def _first(stream: Stream, samples: int) -> Stream:
    while samples > 0:
        sides = next(stream)
        yield tuple(values[:samples] for values in sides)
        samples -= len(sides[0])


def _paced(stream: Stream, rate: int) -> Stream:
    stopped = threading.Event()  # between writes, so that the files stay in step
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopped.set())
    step, due = 8 * max(1, rate // (8 * _WRITES_A_SECOND)), time.monotonic()
    for sides in stream:
        for start in range(0, len(sides[0]), step):
            part = tuple(values[start : start + step] for values in sides)
            yield part
            due += len(part[0]) / rate
            if stopped.wait(due - time.monotonic()):
                return
