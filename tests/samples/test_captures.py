import csiread
import numpy as np
import pytest

from dyadkey.protocol.errors import InputError
from tests.support.captures import PCAP_HEADER, atheros, esp32, gains, intel, nexmon


def amplitudes(packets, public=()):
    values = np.abs(packets).reshape(len(packets), -1)
    values[:, list(public)] = 0
    return pytest.approx(values)


@pytest.mark.parametrize("antennas", [(1, 1), (3, 1), (2, 2), (3, 3)])
def test_intel(recording, antennas):
    csi = gains(4, 30, *antennas)
    data = b"\0\5\xc1data".join(intel(n, packet) for n, packet in enumerate(csi))
    rows = recording(data + data[:50], "a.dat", index="bfee_count")
    assert (rows.values, rows.index.tolist()) == (amplitudes(csi), [0, 1, 2, 3])
    assert "the last record is cut short" in rows.description.public
    assert recording(data, "a.dat", column="rssi_?").values.tolist() == [[40, 41, 42]] * 4


def test_intel_values_stay_with_their_antennas(recording):
    csi = gains(30, 2, 1)
    rows = recording(intel(0, csi, order=0b011000) + intel(1, csi[:, ::-1], 0b010010), "a.dat")
    assert rows.values == amplitudes([csi, csi])


def test_packets_of_several_kinds_need_a_filter(recording):
    one, two = gains(30, 3, 1), gains(30, 3, 2)
    data = intel(0, one) + intel(1, two) + intel(2, one)
    with pytest.raises(InputError, match=r"record 2: the row has 180 values, not 90: .* --where"):
        recording(data, "a.dat")
    assert recording(data, "a.dat", where=("ntx=2",)).values == amplitudes([two])


@pytest.mark.parametrize(("order", "start"), [("<", b""), (">", b""), (">", b"\xff")])
@pytest.mark.parametrize("shape", [(56, 2, 1), (114, 3, 3)])
def test_atheros(recording, order, start, shape):
    csi = gains(3, *shape)
    data = start + b"".join(atheros(n, packet, order) for n, packet in enumerate(csi))
    rows = recording(data, "a.dat", format="atheros", index="timestamp")
    assert (rows.values, rows.index.tolist()) == (amplitudes(csi), [0, 1, 2])


@pytest.mark.parametrize(("subcarriers", "status"), [(64, [28, 29, 30]), (256, [0, 1, 2])])
def test_nexmon(recording, subcarriers, status):
    csi, other = gains(3, subcarriers), bytes(8) + b"\4\0\0\0" * 2 + b"else"
    data = PCAP_HEADER + other.join(nexmon(n, packet) for n, packet in enumerate(csi))
    rows = recording(data, "a", index="time", public=("channel",))
    assert (rows.values, rows.public.tolist()) == (amplitudes(csi, status), [[6]] * 3)
    assert (rows.index[2], rows.timed) == (1_900_000_000_000_002, True)
    assert recording(data, "a", column="rssi", index="seq").values.tolist() == [-60] * 3
    picked = recording(data, "a", column=f"csi.9,csi.{status[0] + 1}", public=("mac",))
    assert picked.values == amplitudes(csi[:, [8, status[0]]], [1])
    assert rows.description.other_columns[-2:] == ("mac", "frame_control")
    assert recording(data, "a", column="7-").values == amplitudes(csi, status)


@pytest.mark.parametrize("tool", [True, False])
def test_esp32(recording, tool):
    csi = gains(4, 64)
    text = "".join(f"I (9) wifi: state\n{esp32(n, row, tool)}" for n, row in enumerate(csi, 1))
    assert recording(text, format="esp32").values == amplitudes(csi, [0, 1])
    saved_again = text.replace(",", ";").replace("CSI_DATA", '"CSI_DATA"')
    assert recording(saved_again, format="esp32").values == amplitudes(csi, [0, 1])
    raw = recording(text, format="esp32", column=f"rssi,{26 if tool else 25}").values
    assert np.flatnonzero(~raw.any(axis=0)).tolist() == [1, 2, 3, 4]
    rows = recording(text, format="esp32", column="rssi", index="local_timestamp")
    assert (rows.values.tolist(), rows.index[0]) == ([-1, -2, -3, -4], 1000)


def test_esp32_agrees_with_csiread(recording, tmp_path):
    rows = recording("".join(esp32(1, row) for row in gains(3, 64)), format="esp32")
    (theirs := csiread.ESP32(str(tmp_path / "log.csv"), if_report=False)).read()
    assert rows.values == amplitudes(theirs.csi, [0, 1])


@pytest.mark.parametrize(
    ("form", "data", "message"),
    [
        ("intel", b"\0\x43\xbb" + bytes(66), "record 1: this is not a whole record of the Intel"),
        ("atheros", bytes(99), "record 1: this is not a whole record of the Atheros"),
        ("atheros", atheros(0, gains(50, 1, 1)), "record 1: this is not a whole record"),
        ("nexmon", bytes(99), "not a pcap file"),
        ("nexmon", PCAP_HEADER + nexmon(0, gains(60)), "record 1: this is not a whole record"),
        ("nexmon", PCAP_HEADER + nexmon(0, gains(64), 9), "the chip version 0x0009 is unknown"),
        ("esp32", b"1,2\n", "no line near the start is CSI_DATA"),
    ],
    ids=range(7),
)
def test_errors(recording, form, data, message):
    with pytest.raises(InputError, match=message):
        recording(data, "a", format=form)
