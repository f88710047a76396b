"""The demo, from pairing to audit."""

import hashlib
import json
import shutil
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dyadkey.protocol.errors import InputError
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.sizing import complete
from dyadkey.protocol.types import PEER, Role
from dyadkey.service.console import log, progress_bar
from dyadkey.service.home.pairing import make_pair
from dyadkey.service.pool.keys import Key, key_container, open_keys
from dyadkey.service.status import Status, read_status
from dyadkey.trials import simulation as sources
from dyadkey.trials.processes import Child, child
from dyadkey.trials.simulation import write_samples

_SAMPLES = 400_000


@dataclass(frozen=True)
class Result:
    samples_used: int
    keys_agreed: int
    key_bits: int
    bits_per_sample: float
    theorem_bound: float
    mutual_information: float
    digests: dict[Role, str]
    """SHA-256 of each side's keys and their IDs."""
    pools_match: bool
    audit_passed: bool
    audit: str
    report: str
    folder: str


def run_demo(folder: Path | None) -> Result:
    folder = folder or Path(tempfile.mkdtemp(prefix="dyadkey-demo-"))
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise InputError(f"{folder} is not empty: choose another --out")
    plan, status = _agree(folder)

    log.info("comparing the pools, and auditing all that the broker saw")
    from dyadkey.eavesdropper.audit import audit_log
    from dyadkey.eavesdropper.audit.tally import table_rates
    from dyadkey.eavesdropper.report.html import write_page

    with tempfile.TemporaryDirectory() as scratch:
        keys = _keys_of_copies(folder, Path(scratch))
        keys_file = Path(scratch, "keys.json")
        keys_file.write_text(json.dumps(key_container(keys["alice"])))
        report = audit_log(folder / "eve.jsonl", keys=keys_file)
    write_page(report, folder / "audit.html")
    bound, information = table_rates(plan)
    return Result(
        samples_used=status.samples_used,
        keys_agreed=status.keys_agreed,
        key_bits=status.key_bits,
        bits_per_sample=status.keys_agreed * status.key_bits / status.samples_used,
        theorem_bound=bound,
        mutual_information=information,
        digests={role: _digest(keys[role]) for role in PEER},
        pools_match=keys["alice"] == keys["bob"] and len(keys["alice"]) == status.keys_agreed > 0,
        audit_passed=report.passed,
        audit=f"{report.verdict}: {report.reason}",
        report=str(folder / "audit.html"),
        folder=str(folder),
    )


def _agree(folder: Path) -> tuple[Plan, Status]:
    with ExitStack() as stack:
        broker = stack.enter_context(
            child(folder, "broker", "--listen", "127.0.0.1:0", "--log", folder / "eve.jsonl")
        )
        source = sources.table()
        log.info(f"source: {source.description}")
        plan, files = complete(source.plan), {role: folder / f"{role}.txt" for role in PEER}
        stream = source.stream(np.random.default_rng())
        write_samples(stream, plan.alphabet, list(files.values()), _SAMPLES)
        address = broker.line_after("listening on ")
        make_pair(folder, plan, f"mqtt://{address}", hybrid=False)  # the audit must see any bias
        log.info(f"Alice and Bob talk through the logging broker on {address}")
        services = [
            stack.enter_context(
                child(folder, role, folder / role, "--samples", files[role], "--once")
            )
            for role in PEER
        ]
        return plan, _watch(services, folder / "alice")


def _watch(services: list[Child], home: Path) -> Status:
    quarters = 0
    with open_keys(home) as keys, progress_bar("agreeing") as update:
        while True:
            running = [service.running() for service in services]
            status = read_status(keys)
            if not any(running):
                return status
            done = status.samples_used / _SAMPLES
            words = f"{status.samples_used:,} samples, {status.keys_agreed:,} keys"
            update(done, words)
            if int(4 * done) > quarters:
                quarters = int(4 * done)
                log.info(words)
            time.sleep(0.1)


def _keys_of_copies(folder: Path, scratch: Path) -> dict[Role, list[Key]]:
    """Every key of each side. Taking a key erases it, so this drains copies of the homes."""
    with ExitStack() as stack:
        stores = {}
        for role in PEER:
            copy = shutil.copytree(folder / role, scratch / role)
            stores[role] = stack.enter_context(open_keys(copy))
        taken = {role: stores[role].take(None) for role in PEER}
        fetched = {role: stores[role].fetch([key.id for key in taken[PEER[role]]]) for role in PEER}
    return {role: sorted(taken[role] + fetched[role], key=lambda key: key.id) for role in PEER}


def _digest(keys: list[Key]) -> str:
    return hashlib.sha256(b"".join(key.id.encode() + key.secret for key in keys)).hexdigest()
