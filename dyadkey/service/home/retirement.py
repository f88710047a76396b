"""A retired home serves the keys that it has, and never spends another sample.

Its successor takes over its record of spent rows with --replaces, and retires it in the same step.
"""

from contextlib import closing
from copy import deepcopy
from pathlib import Path

from dyadkey.protocol.errors import DyadkeyError, InputError
from dyadkey.service.console import log
from dyadkey.service.home.files import PLAN
from dyadkey.service.home.plan_file import load_plan
from dyadkey.service.pool.database import FILE_NAME, Database
from dyadkey.service.pool.held import erase_held
from dyadkey.service.pool.keys import KeyStore
from dyadkey.service.pool.recordings import Spent, read_spent, write_spent
from dyadkey.service.status import service_runs, sole_service
from dyadkey.service.trouble import UncheckedError
from dyadkey.service.upgrades import spent_in_any_format, upgrade_home

_RECORD = "retirement"
_RUNNING = "its service is running: stop it first"


def is_retired(database: Database) -> bool:
    return database.has(_RECORD)


def retire(database: Database) -> None:
    """Retire a home, unless it is retired already. Its service must be stopped."""
    if is_retired(database):
        return
    home = database.path.parent
    with sole_service(home, _RUNNING), database.transaction():
        upgrade_home(database, load_plan(home / PLAN))  # Older releases refuse this format.
        erase_held(database)
        database.write(_RECORD, {"successor": None})


def replace_home(old_home: Path, database: Database) -> None:
    """Count as spent here whatever the old home has spent, and retire that home if possible.

    Call this each time before a source is opened. Once it has succeeded, the old home may be
    deleted, and any other fault is an UncheckedError.
    """
    name = str(old_home.resolve())
    done_before = read_spent(database).applied.get("replaces") == name
    try:
        if done_before and _is_gone(old_home, database):
            return
        with closing(Database(old_home)) as old:
            _check_predecessor(KeyStore(old), KeyStore(database))
            if not done_before:
                _check_used(old)
            _take_over(old, database, name)
    except (DyadkeyError, OSError) as error:
        fault = f"--replaces: {str(error).removesuffix('.')}"
        if not done_before:
            raise InputError(f"{fault}. If the old home is lost, give --from-end instead") from None
        raise UncheckedError(
            f"{fault}. If the old home has used no sample since, leave the flag out",
            "the home that it replaces may be using the same samples: see its log",
        ) from None


def _is_gone(old_home: Path, database: Database) -> bool:
    """Return whether the old home was deleted, or this one was moved to its place."""
    try:
        return (old_home / FILE_NAME).samefile(database.path)
    except FileNotFoundError:
        return True


def _take_over(old: Database, database: Database, name: str) -> None:
    old_home, identity = old.path.parent, KeyStore(database).identity
    if old.is_writable:
        retire(old)
    elif not is_retired(old):
        if service_runs(old_home):
            raise InputError(f"{old_home}: {_RUNNING}")
        log.warning(
            f"{old_home} is read-only here, so it could still be run on the same samples. "
            f"Retire it with `dyadkey retire {old_home}`"
        )
    spent = read_spent(database)
    before = deepcopy(spent)
    spent.take_over(_spent_in(old))
    spent.applied["replaces"] = name
    if spent != before:
        write_spent(database, spent)
    if old.is_writable and not _successor(old):
        with old.transaction():
            old.write(_RECORD, {"successor": identity.pair})


def _check_predecessor(old: KeyStore, new: KeyStore) -> None:
    """Raise InputError unless the old home's record tells all that this side has spent."""
    old_home, role = old.database.path.parent, new.identity.role
    if old.database.path.samefile(new.database.path):
        raise InputError(f"{old_home} is the new home itself")
    if old.identity.role != role:
        raise InputError(f"{old_home} is {old.identity.role.title()}'s home, not {role.title()}'s")
    if old.counts().outdated:
        raise InputError(f"{old_home} is an old copy of a home: name the current one")
    if (successor := _successor(old.database)) not in (None, new.identity.pair):
        raise InputError(f"{old_home} was replaced by a home of pair {successor}: name that one")


def _check_used(old: Database) -> None:
    """Raise InputError for a home that never ran, and so knows nothing of the homes before it."""
    spent = _spent_in(old)
    if not (spent.recordings or spent.applied):
        raise InputError(
            f"{old.path.parent} has no record of any sample: name the last home that used "
            "samples, or leave the flag out if none did"
        )


def _spent_in(old: Database) -> Spent:
    return spent_in_any_format(old, load_plan(old.path.parent / PLAN))


def _successor(database: Database) -> str | None:
    return database.read(_RECORD)["successor"] if is_retired(database) else None
