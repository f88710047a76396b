import json

import pytest

from dyadkey.protocol.errors import InputError


def uplinks(*numbers, before=""):
    return "".join(
        before
        + json.dumps({"up": {"id": n, "rx": [{"rssi": -n}, {"rssi": n / 2}]}, "ok": n != 2})
        + "\n"
        for n in numbers
    )


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("up.rx.0.rssi", [-1, -2]),
        ("$.up.rx[1].RSSI", [0.5, 1]),
        ("up.rx.*.rssi", [[-1, 0.5], [-2, 1]]),
        ("up.rx", [[-1, 0.5], [-2, 1]]),
        ("ok", [1, 0]),
    ],
)
@pytest.mark.parametrize("name", ["a.jsonl", "a.txt", "a"])
def test_a_path_names_the_samples(recording, name, column, values):
    rows = recording(uplinks(1, 2), name, column=column, index="up.id")
    assert (rows.values.tolist(), rows.index.tolist()) == (values, [1, 2])
    assert rows.description.format == "jsonl"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('{"v": 3}\n\n{"v": "4"}', [3, 4]),
        ('{"v": 3}', [3]),
        ('[\n{"v": 3},\n{"v": 4}\n]\n', [3, 4]),
        ("3\n4\n", [3, 4]),
        ("[1, 2]\n[3, 4]\n", [[1, 2], [3, 4]]),
    ],
)
def test_the_only_value_needs_no_path(recording, text, values):
    assert recording(text, "a.jsonl").values.tolist() == values


def test_objects_among_other_output(recording):
    text = "booting\n" + uplinks(1, 2, before="site/up ") + 'idle\n{"status": 1}\n' + uplinks(3)
    rows = recording(text, column="up.rx.0.rssi", where=("ok=true",), public=("up.id",))
    assert (rows.values.tolist(), rows.public.tolist()) == ([-1, -3], [[1], [3]])


def test_an_object_may_be_the_title_of_a_table(recording):
    assert recording('{"v": "dBm"}\nid,v\n0,7\n', column="v").values.tolist() == [7]


def test_a_packet_without_the_path_is_lost(recording):
    lost = '{"up": {"id": 9, "rx": []}}\n'
    rows = recording(lost + uplinks(1) + lost + uplinks(2), column="up.rx.0.rssi", index="up.id")
    assert rows.index.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (uplinks(1, 2), {}, "line 1: choose the samples with --column. The columns are 'up.id'"),
        (uplinks(1, 2), {"column": "rssi"}, "line 1: no column is named 'rssi'.*'up.rx.0.rssi'"),
        (uplinks(1, 2), {"column": "rssi", "index": "up.id"}, "no column is named 'rssi'"),
        (uplinks(1) + '{"up": 1\n', {"column": "ok"}, "line 2: the line is not one whole JSON"),
        (uplinks(1) + '{"up": 1}\n', {"column": "ok"}, "line 2: no column is named 'ok'"),
        ('{"v": 1}\n{"v": null}\n', {}, "line 2: a value is missing"),
        ('{"v": 1}\n{"v": Infinity}\n', {}, "line 2: 'Infinity' is not a measurement"),
        pytest.param(
            "[" * 50_000, {"format": "jsonl"}, "line 1: .* nested more than 32", id="deep"
        ),
    ],
)
def test_errors(recording, text, flags, message):
    with pytest.raises(InputError, match=message):
        recording(text, **flags)
