import json

import pytest

from dyadkey.eavesdropper.audit import audit_log
from dyadkey.eavesdropper.log import Publish, open_log, parse, rotated_files, seal
from dyadkey.protocol.errors import InputError
from tests.eavesdropper.runs import problems, write_log

MESSAGES = [Publish("topic", b"message %d" % number) for number in range(40)]


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.jsonl"


def chain_problem(log, **options):
    return problems(audit_log(log, **options)).get("chain")


def rewrite(log, change):
    lines = log.read_bytes().splitlines(keepends=True)
    change(lines)
    log.write_bytes(b"".join(lines))


def replace_with_a_valid_line(lines):
    lines[5], _ = seal(5, parse(lines[4]).hash, "publish", Publish("topic", b"other").fields())


def test_text_stays_readable_and_every_payload_survives(log):
    payloads = ["café \x1b[2J\u2028".encode(), b"\xff\x00", b"", b"\xed\xa0\x80"]
    write_log(log, [Publish("t\x9b", payload) for payload in payloads])
    lines = log.read_text("ascii").split("\n")[1:5]
    assert all(line.isprintable() for line in lines)
    assert [parse(line.encode()).payload for line in lines] == payloads
    assert json.loads(lines[0])["text"].startswith("café")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (
            lambda lines: lines.insert(5, lines.pop(5).replace(b"age 4", b"age 5")),
            "line 6 was edit",
        ),
        (lambda lines: lines.pop(5), "a line was removed before line 6"),
        (lambda lines: lines.pop(0), "a line was removed from the start"),
        (lambda lines: lines.insert(5, lines[4]), "repeated or moved before line 6"),
        (lambda lines: lines.insert(5, b"hello\n"), "line 6 is not an entry"),
        (lambda lines: lines.append(b"hello"), "line 43 is not an entry"),
        (replace_with_a_valid_line, "a line was replaced before line 7"),
    ],
)
def test_tampering_fails_with_its_reason(log, change, reason):
    write_log(log, MESSAGES)
    assert chain_problem(log) is None
    rewrite(log, change)
    report = audit_log(log)
    assert report.verdict == "fail"
    assert reason in report.reason


def test_only_the_head_shows_a_cut_off_end(log):
    head = write_log(log, MESSAGES)
    assert chain_problem(log, head=head.upper()) is None
    rewrite(log, list.pop)
    assert chain_problem(log) is None
    assert "cut off" in chain_problem(log, head=head)
    rewrite(log, list.clear)
    assert "cut off" in chain_problem(log, head=head)


@pytest.mark.parametrize("torn", [b"{", b'{"v":1,"n":42,"ti', b"\0" * 99])
def test_the_chain_goes_on_after_a_torn_line(log, torn):
    write_log(log, [*MESSAGES, Publish("long", b"." * 300_000)])
    rewrite(log, lambda lines: lines.__setitem__(-1, torn))
    assert chain_problem(log) is None
    assert "torn" in audit_log(log).notes[0]
    head = write_log(log, MESSAGES)
    assert chain_problem(log, head=head) is None
    assert audit_log(log).traffic.messages == 81


def test_rotated_files_form_one_chain(log):
    announced = []
    write_log(log, MESSAGES, rotate_bytes=2000, announce=announced.append)
    files = rotated_files(log)
    assert len(files) == len(announced) - 1 > 3
    assert chain_problem(log, head=announced[0].split()[1]) is None
    assert audit_log(log).traffic.messages == 40

    log.rename(log.with_name("log.jsonl.000099"))  # as after a crash in mid-rotation
    assert chain_problem(log, head=write_log(log, MESSAGES)) is None
    files[0].unlink()
    assert chain_problem(log) is None
    assert "earlier files are missing" in audit_log(log).reason
    files[2].unlink()
    assert "removed before line 1 of log.jsonl.000004" in chain_problem(log)


@pytest.mark.parametrize("content", [b"my notes", b"my notes\n", b'{"v":2,"n":0}\n'])
def test_a_file_that_is_no_log_is_left_alone(log, content):
    log.write_bytes(content)
    with pytest.raises(InputError, match="damaged, or not a log"), open_log(log, "broker"):
        pass
    assert log.read_bytes() == content
    with pytest.raises(InputError, match="not a version 1 audit log"):
        audit_log(log)
