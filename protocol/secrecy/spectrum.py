"""What the Fourier transform shows of a series: echoes at long lags, and periodic parts."""

import numpy as np

from protocol.types import Array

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
