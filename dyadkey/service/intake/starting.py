"""What a service settles before it reads: whether it may use this source, and what is spent."""

import socket
from contextlib import closing, suppress
from copy import deepcopy
from ipaddress import ip_address
from pathlib import Path

from dyadkey.protocol.errors import DyadkeyError, InputError
from dyadkey.protocol.health.resemblance import REFERENCE_LENGTH
from dyadkey.protocol.plan import Plan
from dyadkey.protocol.types import Role
from dyadkey.samples.options import ReadOptions
from dyadkey.samples.order import joined
from dyadkey.samples.reader import SampleReader
from dyadkey.samples.sources.live import mqtt_address
from dyadkey.samples.symbols import Symbols
from dyadkey.samples.types import Rows
from dyadkey.service.home.files import PLAN
from dyadkey.service.home.plan_file import load_plan
from dyadkey.service.home.settings import Settings
from dyadkey.service.network import parse_url
from dyadkey.service.pool.database import FILE_NAME, Database
from dyadkey.service.pool.recordings import Spent, read_spent, write_spent
from dyadkey.service.status import sole_service


def check_source(plan: Plan, settings: Settings) -> None:
    if settings.samples is None:
        raise InputError("no samples: give --samples FILE, or - for standard input")
    plan.check_public(len(settings.public))
    if sensor := mqtt_address(settings.samples):
        for url in settings.broker:
            if _same_broker(sensor, parse_url(url)[:2]):
                raise InputError(
                    f"--samples: the sensor's broker is that of the public discussion, {url}. "
                    "Samples are secret, and whoever can read that broker would know every key. "
                    "Let the sensor publish to a broker of its own, on this host"
                )


def _same_broker(one: tuple[str, int], other: tuple[str, int]) -> bool:
    """This host may run two brokers. Elsewhere, another port may lead to the same one."""
    addresses = _addresses(one[0]), _addresses(other[0])
    if all(any(map(_is_this_host, each)) for each in addresses):
        return one[1] == other[1]
    return not addresses[0].isdisjoint(addresses[1])


def _addresses(host: str) -> set[str]:
    addresses = {host.lower().rstrip(".")}
    with suppress(OSError, UnicodeError):
        addresses.update(str(info[4][0]) for info in socket.getaddrinfo(host, None))
    return addresses


def _is_this_host(address: str) -> bool:
    """Only an address of its own can be bound. Nothing is sent."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with suppress(OSError, ValueError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.bind((str(ip_address(address)), 0))
        return True
    return False


def first_rows(location: str, header: str | None, options: ReadOptions, bits: bool) -> Rows | None:
    """The start of a file as other flags read it, taking binary data for bits or not."""
    if not Path(location).is_file():
        return None
    any_value, parts, values = Symbols(2, (0.5 if bits else 2.0,)), [], 0
    with suppress(InputError):
        reader = SampleReader(location, options, any_value, False, tolerant=True, header=header)
        with closing(reader):
            while not (reader.ended or reader.waiting) and values < 2 * REFERENCE_LENGTH:
                parts.append(reader.read(REFERENCE_LENGTH))
                values += parts[-1].values.size
    return joined(parts) if values >= REFERENCE_LENGTH else None


def spent_at_start(plan: Plan, role: Role, settings: Settings, database: Database) -> Spent:
    """What the home has spent, with what --replaces and --skip-rows add to that."""
    spent = read_spent(database, plan, role)
    if settings.replaces and _take_over(spent, settings.replaces, role, database.path.parent):
        write_spent(database, spent)
    if settings.skip_rows not in (0, spent.obeyed.get("skip_rows")):
        spent.obeyed["skip_rows"] = settings.skip_rows
        spent.start = max(spent.start, settings.skip_rows)
    return spent


def _take_over(spent: Spent, old_home: Path, role: Role, home: Path) -> bool:
    """Whether the old home had anything to add. Once it has been read, it may be deleted."""
    name = str(old_home.resolve())
    taken = spent.obeyed.get("replaces") == name
    if old_home.resolve() == home.resolve() or (taken and not (old_home / FILE_NAME).exists()):
        return False
    before = deepcopy(spent)
    try:
        with (
            closing(Database(old_home)) as database,
            sole_service(old_home, "its service is running: stop it first"),
        ):
            if (old_role := database.read("identity")["role"]) != role:
                raise InputError(f"{old_home} is {old_role.title()}'s home, not {role.title()}'s")
            spent.take_over(read_spent(database, load_plan(old_home / PLAN), role))
    except (DyadkeyError, OSError) as error:
        if taken:
            return False
        raise InputError(
            f"--replaces: {error}. If the old home is lost, give --from-end instead"
        ) from None
    spent.obeyed["replaces"] = name
    return spent != before
