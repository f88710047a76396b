"""Real pairs on the simulated network, and logs of what they published."""

import base64
import json
from dataclasses import dataclass
from itertools import count

import numpy as np

from dyadkey.eavesdropper.audit import audit_log
from dyadkey.eavesdropper.log import Publish, open_log
from dyadkey.protocol.wire.packets import seal, unseal
from tests.support.plans import draw_pairs, plan_of
from tests.support.simulation import Simulation

NOISY = ((0, 0, 49), (0, 1, 1), (1, 0, 1), (1, 1, 49))
CLEAN = ((0, 0, 6000), (0, 1, 1), (1, 0, 1), (1, 1, 4000))
HALF_QUARTERS = ((0, 0, 2), (1, 1, 1), (2, 2, 1))
EQUAL_BITS = ((0, 0, 1), (1, 1, 1))
RARELY_OFF = (*((x, x, 10**6 + 9000 * x) for x in range(200)), (0, 1, 1))
NEARBY = tuple((x, (x + d) % 256, w) for x in range(256) for d, w in ((-1, 1), (0, 6), (1, 1)))
SIZES = {"batch": 2**15, "min_batch": 2**14}

# For each scheme and assumption: the rest of the plan, and the source.
CASES = {
    "common table": ({"weights": (2, 1, 1)}, HALF_QUARTERS),
    "common iid": ({"alphabet": 3}, HALF_QUARTERS),
    "common bounded": ({"alphabet": 2}, EQUAL_BITS),
    "hashed table": ({"alphabet": 200, "joint": RARELY_OFF, "hash_bits": 2}, RARELY_OFF),
    "hashed iid": ({"alphabet": 2, "joint": CLEAN, "block": 512}, CLEAN),
    "hashed bounded": ({"alphabet": 2, "block": 512}, CLEAN),
    "correlated table": ({"alphabet": 256, "joint": NEARBY}, NEARBY),
    "correlated iid": ({"alphabet": 2, "joint": NOISY}, NOISY),
    "correlated bounded": ({"alphabet": 2, "joint": NOISY}, NOISY),
}
_names = count()


@dataclass
class Run:
    pair: str
    published: list[Publish]
    keys: dict[str, bytes]


def run_case(folder, case, samples=100_000, seed=0, source=None, faults=None, **changes):
    scheme, assumption = case.split()
    fields, usual_source = CASES[case]
    plan = plan_of(scheme=scheme, assumption=assumption, **{**SIZES, **fields, **changes})
    both = draw_pairs(source or usual_source, samples, seed)
    return run_plan(folder, plan, both, seed, faults)


def run_plan(folder, plan, both, seed=0, faults=None, hybrid=False):
    folder = folder / f"run-{next(_names)}"
    simulation = Simulation(folder, plan, seed, hybrid)
    files = [folder / "alice.npy", folder / "bob.npy"]
    for path, samples in zip(files, both, strict=True):
        np.save(path, samples)
    simulation.run(*files, faults)
    published = [
        Publish(f"dyadkey/{simulation.pair}/{sender}", payload, 1)
        for sender, payload in simulation.published
    ]
    return Run(simulation.pair, published, simulation.drain())


def write_log(path, messages, **options):
    """A string among the messages is a gap, with that reason."""
    with open_log(path, "broker", **options) as writer:
        for message in messages:
            if isinstance(message, str):
                writer.mark("gap", message)
            else:
                writer.publish(message)
    return writer.head


def write_keys(path, keys):
    listed = [{"key_ID": name, "key": base64.b64encode(key).decode()} for name, key in keys.items()]
    path.write_text(json.dumps({"keys": listed}) + "\n")
    return path


def audit(folder, messages, keys=None, **options):
    log = folder / f"log-{next(_names)}.jsonl"
    write_log(log, messages)
    return audit_log(log, keys and write_keys(folder / "keys.json", keys), **options)


def problems(report):
    """For each check that did not pass: its status and all that it says."""
    return {c.name: f"{c.status}: {' | '.join(c.problems)}" for c in report.checks if c.problems}


def positions(messages, kind, sender="alice"):
    packets = (unseal(message.payload, None) for message in messages)
    return [at for at, p in enumerate(packets) if (p.body.type, p.sender) == (kind, sender)]


def body_of(message):
    return unseal(message.payload, None).body


def altered(messages, at, **changes):
    """As if the service had sent this instead."""
    packet = unseal(messages[at].payload, None)
    packet = packet.model_copy(update={"body": packet.body.model_copy(update=changes)})
    return [*messages[:at], messages[at]._replace(payload=seal(packet, b"")), *messages[at + 1 :]]
