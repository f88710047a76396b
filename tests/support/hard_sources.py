"""Sources that look more random than they are, each with a bound on its secret key rate.

`SOURCES[name](random, count)` draws about `count` values. The bound is in bits a value, and holds
for the last four fifths: the first fifth is for calibration.
"""

import argparse
import inspect
import lzma
import pydoc
import tarfile
from dataclasses import dataclass
from functools import partial

import numpy as np

from dyadkey.assess.recordings import Recordings
from dyadkey.assess.verdict import Assertions, judge
from dyadkey.protocol.sizing import complete_and_check
from tests.support.simulation import Simulation


@dataclass
class Draw:
    alice: np.ndarray
    bob: np.ndarray
    bound: float
    public: np.ndarray | None = None


def h(p):
    return float(-p * np.log2(p) - (1 - p) * np.log2(1 - p))


def coins(random, shape, chance=0.5):
    return (random.random(shape) < chance).astype(np.uint8)


def information(power, noise):
    """Of each real Gaussian signal of this power, seen twice through white noise of this size."""
    return -np.log2(1 - (power / (power + noise**2)) ** 2) / 2


def _seen(random, signal, noise):
    return [signal + random.normal(0, noise, signal.shape) for _ in range(2)]


def _flipped(random, bits, chance):
    return [bits ^ coins(random, len(bits), chance) for _ in range(2)]


def _complex(random, shape):
    return random.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]


def fair_bits(random, count):
    x = coins(random, count)
    return Draw(x, x ^ coins(random, count, 0.03), 1 - h(0.03))


def band_limited(random, count, oversampling, noise):
    spectrum = np.fft.rfft(random.normal(size=count))
    spectrum[len(spectrum) // oversampling :] = 0
    signal = np.fft.irfft(spectrum, count) * oversampling**0.5
    return Draw(*_seen(random, signal, noise), information(oversampling, noise) / oversampling)


def turned_sensors(random, count):
    """Three axes of slow motion, in two frames of reference."""
    axes = [band_limited(random, count // 3, 16, 0.05) for _ in range(3)]
    sides = [np.c_[*(getattr(axis, side) for axis in axes)] for side in ("alice", "bob")]
    return Draw(sides[0], sides[1] @ np.linalg.qr(random.normal(size=(3, 3)))[0], axes[0].bound)


def channel_state(random, count, carriers, delays, magnitudes=False, flattened=False):
    """The bound is that of the complex gains, which say more than their magnitudes."""
    paths = np.exp(2j * np.pi * np.outer(delays, np.arange(carriers)) / 128) / len(delays) ** 0.5
    width = carriers * (1 if magnitudes else 2)
    gains = _complex(random, (count // width, len(delays))) @ paths
    sides = [gains + 0.04 * _complex(random, gains.shape) for _ in range(2)]
    sides = [np.abs(side) if magnitudes else side.view(float) for side in sides]
    bits = 2 * information(np.linalg.svd(paths, compute_uv=False) ** 2, 0.04).sum()
    # Flattened, neither the calibration nor the rest starts where a row does.
    return Draw(*(side.ravel()[7:] if flattened else side for side in sides), bits / width)


def hopping(random, count, fading=0.0):
    """Each of 16 channels has its own level, and keeps part of its last deviation from it."""
    channel, fresh = random.integers(0, 16, count), random.normal(size=count)
    level, state = random.normal(0, 5, 16)[channel], [0.0] * 16
    for at, own in enumerate(channel.tolist()):
        state[own] = fading * state[own] + fresh[at]
        level[at] += state[own]
    # What is new in the level bounds it: log2(1 + SNR) / 2 for each side's view of that.
    bound = np.log2(1 + fading**2 + 1 / 0.3**2) / 2 if fading else information(1, 0.3)
    return Draw(*_seen(random, level, 0.3), bound, channel)


def chain(random, count, order, alphabet, successors):
    """The rules are public, so a symbol holds no more than the choice among its successors."""
    rules = random.integers(0, alphabet, (alphabet**order, successors), np.uint8)
    x, context = np.empty(count, np.uint8), 0
    for at, choice in enumerate(random.integers(0, successors, count).tolist()):
        x[at] = symbol = int(rules[context, choice])
        context = (context * alphabet + symbol) % len(rules)
    return Draw(x, x.copy(), np.log2(successors))


def text(random, count):
    """Some of Python's own source. The bound is what xz makes of it."""
    modules = argparse, pydoc, tarfile, inspect
    data = "".join(map(inspect.getsource, modules)).encode()[:count]
    x = np.frombuffer(data, np.uint8)
    return Draw(x, x.copy(), 8 * len(lzma.compress(data)) / len(data))


def register(random, count, taps):
    bits = coins(random, count + max(taps))
    bits[0], step = 1, min(taps)
    for at in range(max(taps), len(bits), step):
        size = min(step, len(bits) - at)
        bits[at : at + size] = sum(bits[at - lag :][:size] for lag in taps) % 2
    return bits[max(taps) :]


def left_in_test_mode(random, count, taps, noise=0.0, packed=False):
    """Real noise for the calibration, and then a shift register."""
    size = count * (8 if packed else 1)
    bits = np.concatenate([coins(random, size // 5), 1 - register(random, size - size // 5, taps)])
    if packed:
        return Draw(np.packbits(bits), np.packbits(bits), 0)
    return Draw(bits ^ coins(random, size, noise), bits ^ coins(random, size, 0.01), 0)


def mirrored_cells(random, count, width):
    half = coins(random, (count // width, width // 2))
    return Draw(*_flipped(random, np.c_[half, 1 - half[:, ::-1]].ravel(), 0.01), 0.5)


def shuffled_cells(random, count):
    """After the calibration, each page of cells occurs twice, anywhere."""
    pages = coins(random, (count // 1000, 400))
    live = random.permutation(np.r_[pages, pages]).ravel()
    return Draw(*_flipped(random, np.r_[coins(random, len(live) // 4), live], 0.01), 0.5)


def stale_packets(random, count, length=64, depth=64, noise=0.02, share=0.5, alphabet=2, stride=0):
    """Some packets are noisy repeats of recent samples, at a lag that is a multiple of `stride`.

    The bound is the cost of every choice that was made.
    """
    x, stride, bits = random.integers(0, alphabet, count, np.uint8), stride or length, 0.0
    starts = range(length + 5, count - length, length)
    for at in starts:
        if random.random() < share:
            lags = range(length, min(at, depth * length) + 1, stride)
            wrong = random.random(length) < noise
            errors = wrong * random.integers(1, alphabet, length)
            x[at : at + length] = (
                x[at - lags[random.integers(len(lags))] :][:length] + errors
            ) % alphabet
            bits += np.log2(len(lags) / share)
            bits -= np.log2(np.where(wrong, noise / (alphabet - 1), 1 - noise)).sum()
        else:
            bits += length * np.log2(alphabet) - np.log2(1 - share)
    return Draw(x, x.copy(), bits / len(starts) / length)


def replay(random, count, change):
    """The second half of the rest is the first once more, with fresh noise."""
    signal, cut = random.normal(size=count // 5 * 5), count // 5
    signal[3 * cut :] = change(signal[cut : 3 * cut])
    return Draw(*_seen(random, signal, 0.05), information(2, 0.05) / 2)


SOURCES = {
    "fair bits, 3% errors": fair_bits,
    "oversampled 8 times": partial(band_limited, oversampling=8, noise=0.05),
    "oversampled 40 times, noisy": partial(band_limited, oversampling=40, noise=0.5),
    "turned motion sensors": turned_sensors,
    "channel state, rows of 60": partial(channel_state, carriers=30, delays=[0, 5, 13]),
    "channel state, flattened": partial(
        channel_state, carriers=45, delays=[2, 7, 11, 20, 29], flattened=True
    ),
    "channel magnitudes": partial(channel_state, carriers=64, delays=[0, 6, 15], magnitudes=True),
    "hopping": hopping,
    "hopping, fading channels": partial(hopping, fading=0.95),
    "chain of order 2 on 200": partial(chain, order=2, alphabet=200, successors=3),
    "chain of order 3 on 100": partial(chain, order=3, alphabet=100, successors=8),
    "chain of order 7 on 8": partial(chain, order=7, alphabet=8, successors=2),
    "source code": text,
    "PRBS23, inverted": partial(left_in_test_mode, taps=(18, 23)),
    "dense register, 2% noise": partial(
        left_in_test_mode, taps=(21, 26, 33, 38, 41, 47), noise=0.02
    ),
    "long register, 5% noise": partial(left_in_test_mode, taps=(273, 607), noise=0.05),
    "PRBS31 as bytes": partial(left_in_test_mode, taps=(28, 31), packed=True),
    "cells mirrored in rows of 32": partial(mirrored_cells, width=32),
    "cells mirrored in rows of 600": partial(mirrored_cells, width=600),
    "pages of cells, each twice": shuffled_cells,
    "stale packets": stale_packets,
    "replay, inverted": partial(replay, change=lambda first: -first),
    "replay, with gain and offset": partial(replay, change=lambda first: 0.8 * first + 0.3),
    "replay, reversed": partial(replay, change=lambda first: first[::-1]),
}


def released(folder, draw):
    """Key bits a value: `assess` on the first fifth, and both agreements on the rest."""
    cut = len(draw.alice) // 5
    public = None if draw.public is None else draw.public[:cut, None]
    plan = judge(Recordings(draw.alice[:cut], draw.bob[:cut], public=public), Assertions()).plan
    if plan is None:
        return 0.0
    files, settings = [folder / "alice.npy", folder / "bob.npy"], {}
    for path, side in zip(files, (draw.alice, draw.bob), strict=True):
        np.save(path, side[cut:] if public is None else np.c_[side, draw.public][cut:])
    if public is not None:
        settings = {"column": "1", "public": ("2",)}
    simulation = Simulation(folder, complete_and_check(plan))
    simulation.run(*files, **settings)
    status = simulation.status("bob")
    assert status.samples_used > 0
    return status.keys_agreed * status.key_bits / draw.alice[cut:].size
