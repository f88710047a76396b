"""The search for the distances at which samples echo earlier ones, and for periodic parts."""

import numpy as np

from dyadkey.protocol.kernel import kernel
from dyadkey.protocol.types import Array, Mask, Samples

SHORT = 32  # lags up to this are not echoes: the linear predictor has them anyway
_STANDS_OUT = 6.0  # standard deviations: among a million lags, chance does this once in 500
_LINE = 24.0  # times the median power nearby, which chance does once in 2^24
_BAND = 256  # frequencies


def centred(values: Array) -> Array:
    signal = values.astype(np.float32)
    signal -= signal.mean(dtype=np.float64)
    return signal


def correlation(signal: Array, lag: int) -> float:
    """Of a centred signal with itself."""
    power = float(signal @ signal) / len(signal)
    return float(signal[lag:] @ signal[:-lag]) / (len(signal) - lag) / power if power else 0.0


def echoes(series: Array, most: int) -> list[int]:
    """Long lags that say something which the short ones do not. The first is the likely period."""
    signal = centred(series)
    if len(signal) < 8 * SHORT or not signal.any():
        return []
    signal = whitened(signal)
    size = 1 << (len(signal) - 1).bit_length()
    # "ortho" keeps NumPy in single precision, and so halves the memory.
    power = np.abs(np.fft.rfft(signal, size, norm="ortho")) ** 2
    sums = np.abs(np.fft.irfft(power.astype(np.complex64), norm="ortho")[: size // 2 + 1])
    threshold = _STANDS_OUT * sums[0] / len(signal) ** 0.5
    sums[: SHORT + 1] = 0
    peaks = np.flatnonzero(sums > threshold)
    if not len(peaks):
        return []
    period = peaks[np.argmax(sums[peaks] > 0.8 * sums.max())]
    strongest = peaks[np.argsort(-sums[peaks])[:most]]
    lags = dict.fromkeys([int(period), *strongest.tolist()])
    return [_or_its_mirror(signal, lag, size - lag) for lag in lags][:most]


def periodic_part(signal: Array) -> Array:
    """The sum of the signal's spectral lines. It is fitted in hindsight, as if Eve knew them."""
    size = 1 << max(1, len(signal) - 1).bit_length()
    spectrum = np.fft.rfft(signal, size)
    power = np.abs(spectrum[1:]) ** 2
    bands = power.reshape(-1, min(_BAND, len(power)))
    lines = bands > _LINE * np.median(bands, axis=1, keepdims=True)
    spectrum[1:] *= lines.ravel()
    return np.fft.irfft(spectrum, size)[: len(signal)]


def whitened(signal: Array) -> Array:
    """What is left after the best linear prediction from the short lags (Yule and Walker)."""
    recent = signal[-(2**18) :].astype(np.float64)
    lags = np.arange(SHORT + 1)
    sums = np.array([recent[lag:] @ recent[: len(recent) - lag] for lag in lags])
    matrix = sums[np.abs(lags[1:, None] - lags[1:])] + (1e-3 * sums[0] + 1e-9) * np.eye(SHORT)
    taps = np.append(1, -np.linalg.solve(matrix, sums[1:])).astype(np.float32)
    return np.convolve(signal, taps, "valid")


def _or_its_mirror(signal: Array, lag: int, mirror: int) -> int:
    """A circular correlation cannot tell the two apart."""
    if mirror < len(signal):
        direct, mirrored = (abs(signal[at:] @ signal[:-at]) for at in (lag, mirror))
        return mirror if mirrored > direct else lag
    return lag


# Where a short string of bits fits best in a long one.

PROBE = 256


class Haystack:
    """At least PROBE bits, packed for any number of searches."""

    def __init__(self, bits: Mask) -> None:
        self._places = len(bits) - PROBE + 1
        self._words = _packed(bits)

    def nearest(self, probe: Mask) -> tuple[int, int]:
        """The place at which the fewest of PROBE bits differ, and how many do."""
        distances = np.empty((64, len(self._words) - PROBE // 64), np.uint16)
        _measure(self._words, _packed(probe), distances)
        distances[(self._places - 1) % 64 + 1 :, -1] = PROBE + 1  # these reach past the end
        shift, word = divmod(int(distances.argmin()), distances.shape[1])
        return 64 * word + shift, int(distances[shift, word])


def _packed(bits: Mask) -> Array:
    data = np.packbits(bits, bitorder="little")
    padded = np.zeros(8 * (len(bits) // 64 + 1), np.uint8)
    padded[: len(data)] = data
    return padded.view("<u8")


@kernel
def _measure(words: Array, probe: Array, distances: Array) -> None:
    u = np.uint64
    for shift in range(64):
        for word in range(len(words) - PROBE // 64):
            distance = u(0)
            for i in range(PROBE // 64):
                low, high = words[word + i], words[word + i + 1]
                x = (low >> u(shift) | high << u(1) << u(63 - shift)) ^ probe[i]
                # The compiler turns these four lines into one population count.
                x -= x >> u(1) & u(0x5555555555555555)
                x = (x & u(0x3333333333333333)) + (x >> u(2) & u(0x3333333333333333))
                x = (x + (x >> u(4))) & u(0x0F0F0F0F0F0F0F0F)
                distance += x * u(0x0101010101010101) >> u(56)
            distances[shift, word] = distance


# Guesses at the distance at which samples echo earlier ones. A guess only picks a code to try.

NEAR_SPAN = 2**12
FAR_SPAN = 2**20 + PROBE
LAG_BITS = 24  # what it costs to name a lag
PROMISING = 4.5  # standard deviations


def near_lags(excerpts: Array) -> list[list[int]]:
    """For each row of up to NEAR_SPAN samples, its strongest autocorrelation, if it stands out."""
    length = excerpts.shape[1]
    size = min(NEAR_SPAN, 2 << length.bit_length())
    signals = excerpts.astype(np.float32)
    signals -= signals.mean(axis=1, keepdims=True)
    spectra = np.fft.rfft(signals, size, norm="ortho")
    sums = np.abs(np.fft.irfft(spectra * spectra.conj(), norm="ortho")[:, : size // 2 + 1])
    lags = sums[:, 1:].argmax(axis=1) + 1
    promising = sums[:, 1:].max(axis=1) > PROMISING * sums[:, 0] / length**0.5
    # The correlation is circular, so it cannot tell a lag from its mirror image.
    return [
        [lag, size - lag] if ok else [] for lag, ok in zip(lags.tolist(), promising, strict=True)
    ]


def far_lags(stretch: Samples) -> list[int]:
    """How far back the end of the stretch has a noisy copy, if it seems to have one."""
    if len(stretch) < 2 * PROBE:
        return []
    span = stretch[-FAR_SPAN:]
    bits = span > int(span[-PROBE:].mean())
    place, distance = Haystack(bits[:-PROBE]).nearest(bits[-PROBE:])
    ones = bits[-PROBE:].mean()
    by_chance = 2 * ones * (1 - ones) * PROBE
    return [len(span) - PROBE - place] if distance < 0.6 * by_chance else []
