"""Logs whose rows can be told apart, and a record of which of them each side has discussed."""

from dataclasses import dataclass, field

import numpy as np

from dyadkey.protocol.types import PEER
from dyadkey.service.intake.feed import Feed
from dyadkey.service.intake.screening import Screener
from tests.support.plans import plan_of

DONE = {"alice": None, "bob": None}
INDEXED = {"index": "seq", "column": "value"}
_FRACTION = 2**20


def plan_for_events(edge=1, **sizes):
    """For values that are a bit, plus the number of their event as a fraction."""
    quantiser = {"alice": [edge], "bob": [edge]}
    sizes = {"block": 128, "hash_bits": 24, "min_batch": 1024} | sizes
    return plan_of(scheme="hashed", assumption="iid", alphabet=2, quantiser=quantiser, **sizes)


def values_of(events, seed=1):
    return np.random.default_rng(seed).integers(0, 2, _FRACTION)[events] + events / _FRACTION


def write_log(path, events, index=None, mode="w"):
    index = events if index is None else index
    lines = map("{},{}\n".format, list(index), values_of(np.asarray(events)).tolist())
    with path.open(mode) as file:
        file.write("seq,value\n" * (mode == "w") + "".join(lines))
    return path


@dataclass
class Discussed:
    stretches: dict = field(default_factory=lambda: {role: [] for role in PEER})
    values: dict = field(default_factory=lambda: {role: [] for role in PEER})

    @classmethod
    def watch(cls, monkeypatch):
        self, cuts, cut, screen = cls(), {}, Feed.cut, Screener.screen

        def watched_cut(feed, *arguments):
            cuts[feed._role] = cut(feed, *arguments)
            return cuts[feed._role]

        async def watched_screen(screener, *arguments):
            screening, role = await screen(screener, *arguments), screener._role
            self.stretches[role].append(screening.stretch)
            self.values[role].append(cuts[role].rows.values)
            return screening

        monkeypatch.setattr(Feed, "cut", watched_cut)
        monkeypatch.setattr(Screener, "screen", watched_screen)
        return self

    def events(self, role):
        """Where each row is one symbol."""
        pairs = zip(self.values[role], self.stretches[role], strict=True)
        used = np.concatenate([[], *(values[stretch.used] for values, stretch in pairs)])
        return np.round(used % 1 * _FRACTION).astype(int)

    def each_once(self):
        """The events that both sides have discussed."""
        events = [self.events(role) for role in PEER]
        assert all(len(np.unique(each)) == len(each) for each in events)
        return np.intersect1d(*events)


def logs(folder, start, stop, mode="w"):
    return [write_log(folder / f"{role}.csv", np.arange(start, stop), mode=mode) for role in DONE]


def rotate(*paths):
    """Do as logrotate does with `create`, and return the files under their new names."""
    renamed = [path.rename(path.with_suffix(".1")) for path in paths]
    for path in paths:
        path.touch()
    return renamed
