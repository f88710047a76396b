import os
from pathlib import Path

import pytest

from dyadkey.protocol.errors import InputError
from dyadkey.service.home.pairing import make_pair
from dyadkey.service.home.settings import load_settings
from tests.support.plans import plan_of

PLAN = plan_of(scheme="common", assumption="iid", alphabet=2)
URLS = ("mqtt://a", "wss://b/mqtt")


def test_a_home_is_on_the_disk_before_it_gets_its_name(tmp_path, monkeypatch):
    events, rename = [], Path.rename
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(Path, "rename", lambda *paths: events.append("rename") or rename(*paths))
    folder = tmp_path / "new/pair"
    make_pair(folder, PLAN, URLS[0])
    first = events.index("rename")
    assert {path.stat().st_ino for path in folder.rglob("*")} <= set(events[:first])
    parents = {path.stat().st_ino for path in (folder, folder.parent, tmp_path)}
    assert parents == set(events[first + 2 :])


def test_both_homes_get_all_the_brokers(tmp_path):
    make_pair(tmp_path, PLAN, URLS)
    assert [load_settings(home).broker for home in tmp_path.iterdir()] == [URLS, URLS]


@pytest.mark.parametrize("name", ["", "bob", "é" * 33, "a\nb", "\udc80", ".."])
def test_an_sae_id_that_cannot_work_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=r"--alice-sae-id must be|must differ"):
        make_pair(tmp_path, PLAN, URLS, sae_ids={"alice": name})
    assert not list(tmp_path.iterdir())
