import json
from html.parser import HTMLParser

import pytest

from dyadkey.eavesdropper.log import Publish
from dyadkey.eavesdropper.report.html import write_page
from tests.eavesdropper.runs import altered, audit, positions, run_case, write_keys, write_log
from tests.support.plans import noisy_bits, write_bits
from tests.support.processes import Pair, dyadkey

HOSTILE = '</td><script>alert(1)</script><img src="x">[red]\x1b[2J\x9b\u202e'
SHOWN = r'</td><script>alert(1)</script><img src="x">[red]\x1b[2J\x9b\u202e'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text += data if "body" in self.tags else ""


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    return run_case(tmp_path_factory.mktemp("honest"), "hashed iid")


def test_markup_and_escapes_appear_as_text(tmp_path, honest):
    at = positions(honest.published, "screened")[0]
    messages = altered(honest.published, at, failure=HOSTILE)
    write_log(tmp_path / "log", [HOSTILE, Publish(HOSTILE, HOSTILE.encode()), *messages])
    output = dyadkey("audit", tmp_path / "log", "--html", tmp_path / "page.html", code=1).stdout
    page = Page(tmp_path / "page.html")
    for text in (output, page.text):
        assert text.count(SHOWN) == 5  # the gap twice, the topic, the payload, the failure
        assert text.replace("\n", "").isprintable()
    assert not {"script", "img"} & set(page.tags)


def test_the_page_has_the_verdict_first_and_needs_nothing_else(tmp_path, honest):
    write_page(audit(tmp_path, honest.published, honest.keys), tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert page.text.startswith("Audit passed")
    assert page.tags.count("svg") == 3
    for words in ("Where each bit went", "Theorem 2: ", "I(X;Y): ", "W1, from Alice", "counts "):
        assert words in page.text
    assert not {"src", "href"} & page.attributes


def test_a_page_can_be_drawn_wherever_the_log_starts_or_ends(tmp_path, honest):
    for at in range(0, 40, 2):
        for part in (honest.published[:at], honest.published[at:]):
            report = audit(tmp_path, part)
            write_page(report, tmp_path / "page.html")
            assert report.reason[1:] in Page(tmp_path / "page.html").text


def test_bad_arguments_are_named(tmp_path, honest):
    log, keys = tmp_path / "log", write_keys(tmp_path / "keys", honest.keys)
    write_log(log, honest.published)
    for arguments, message in [
        ([tmp_path / "none"], "no such file"),
        ([log, "--head", "abc"], "--head must be 64"),
        ([log, "--keys", keys, "--html", keys], "would overwrite"),
    ]:
        assert message in dyadkey("audit", *arguments, code=2).stderr


def test_a_run_of_the_real_services_passes_from_both_logs(tmp_path, launch):
    broker = launch("broker", "--listen", 0, "--log", tmp_path / "broker", "--rotate-bytes", 20_000)
    recorder = launch("record", "--broker", broker.url, "--log", tmp_path / "recorder")
    plan = 'scheme = "hashed"\nassumption = "iid"\nalphabet = 2\nbatch = 131072\n'
    with Pair(tmp_path / "pair", plan, broker.url) as pair:
        pair.run_once(*write_bits(tmp_path, "samples", noisy_bits(600_000, 1e-4, seed=0)))
        (tmp_path / "keys").write_text(dyadkey("take", pair.homes["bob"], "--all").stdout)
        agreed = pair.status("alice")["keys_agreed"]
    for name, writer in (("recorder", recorder), ("broker", broker)):
        writer.stop()
        options = "--keys", tmp_path / "keys", "--head", writer.output.split()[-1], "--json"
        report = json.loads(dyadkey("audit", tmp_path / name, *options).stdout)
        assert {check["status"] for check in report["checks"]} == {"pass"}
        assert report["passed"]
        assert report["pairs"][0]["recount"]["keys"] == agreed > 1000
    assert report["traffic"]["files"] > 1
