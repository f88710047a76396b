"""A side learns about the path to its peer: the round trip, how much may be on its way, and how
large a payload gets through.

A broker may drop a large payload without a word, and a packet cannot be cut again once it has a
position. So packets start small, and grow only after a padded ping of the next size is answered.
"""

from dyadkey.protocol.wire.packets import MAX_PAYLOAD

_MQTT_HEADER = 250  # bytes with the longest topic, which some brokers count towards their limit
_SIZES = tuple((MAX_PAYLOAD >> halvings) - _MQTT_HEADER for halvings in (5, 4, 3, 2, 1, 0))
SMALL_PAYLOAD = _SIZES[0]

_TRIAL_COST = 25  # So many bytes of data are sent for each byte of a ping that tries a size.
_TRIAL_BACKOFF = 16
_PACKETS_IN_WINDOW = 4

SHORTEST_TIMEOUT = 1.0
_LONGEST_TIMEOUT = 60.0
_QUEUE = 1.0  # seconds that our own packets may wait. Heartbeats wait behind them
_FIRST_WINDOW, _LEAST_WINDOW = 64_000, 16_000


class Path:
    def __init__(self) -> None:
        self.configure(None)

    def configure(self, max_payload: int | None) -> None:
        """Start afresh. If `max_payload` is given, use that size without a trial."""
        self._ceiling = min(max_payload or MAX_PAYLOAD, MAX_PAYLOAD) - _MQTT_HEADER
        self._assumed = self._ceiling if max_payload else 0
        self.forget()

    def forget(self) -> None:
        """Forget all that was measured, as when packets start to go through another broker."""
        self.window = _FIRST_WINDOW
        """So many bytes may be on their way at once."""
        self.proven = self.floor
        """This is the size of the largest payload that is known to get through."""
        self._round_trip: float | None = None
        self._deviation = 0.0
        self._fastest = float("inf")
        self._trials = self._sent_since_trial = 0

    @property
    def floor(self) -> int:
        """Return the payload size that is taken to get through any broker."""
        return min(SMALL_PAYLOAD, self._ceiling)

    @property
    def timeout(self) -> float:
        """Return how many seconds an answer may take, as in RFC 6298."""
        usual = (self._round_trip or 0.0) + 4 * self._deviation
        return min(max(usual, SHORTEST_TIMEOUT), _LONGEST_TIMEOUT)

    def payload_size(self) -> int:
        """Return the most bytes that the next payload may have.

        On a slow link a large packet would hold up all else, so the window limits it too.
        """
        allowed = max(self.proven, self._assumed)
        return min(allowed, max(self.floor, self.window // _PACKETS_IN_WINDOW))

    def on_sent(self, size: int) -> int | None:
        """Count a payload that was sent, and return a larger size if it is time to try one."""
        self._sent_since_trial += size
        larger = next((each for each in _SIZES if self.proven < each <= self._ceiling), None)
        if self._assumed or not larger or larger > self.window // _PACKETS_IN_WINDOW:
            return None
        if self._sent_since_trial < larger * _TRIAL_COST * _TRIAL_BACKOFF**self._trials:
            return None
        self._trials, self._sent_since_trial = self._trials + 1, 0
        return larger

    def on_answer(self, size: int, seconds: float, in_flight: int) -> None:
        """Learn from a payload that was answered after `seconds`, behind `in_flight` other
        bytes."""
        if self.proven < size <= self._ceiling:
            self.proven, self._trials = size, 0

        if self._round_trip is None:
            self._round_trip, self._deviation = seconds, seconds / 2
        self._deviation += (abs(seconds - self._round_trip) - self._deviation) / 4
        self._round_trip += (seconds - self._round_trip) / 8

        self._fastest = min(self._fastest, seconds)
        queued, load = seconds - self._fastest, in_flight + size
        fitting = int(load * _QUEUE / max(queued, _QUEUE / 2))
        if queued <= _QUEUE:
            self.window = max(self.window, fitting)
        elif load >= _LEAST_WINDOW:  # With less load, the delay is not of our making.
            self.window = max(min(self.window, fitting), _LEAST_WINDOW)

    def on_refused(self, size: int) -> None:
        """Lower the ceiling below a size that the broker drops.

        The path never raises it again, so no broker can cause this more than a few times.
        """
        self._assumed = 0
        lower = max((each for each in _SIZES if each < size), default=SMALL_PAYLOAD)
        self._ceiling = min(self._ceiling, lower)
        self.forget()
