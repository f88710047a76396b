"""Named pipes, serial ports and topics."""

import os
import pty
import tty

import pytest
from paho.mqtt.publish import multiple

from dyadkey.protocol.errors import InputError
from dyadkey.samples.sources import live
from dyadkey.samples.sources.live import mqtt_address
from tests.support.processes import wait_until

FLAGS = {"column": "v", "index": "seq"}


def until(condition):
    wait_until(condition, 60, 0.01)


def values(reader, count=0):
    """Those that are there, after waiting for `count` of them."""
    found = []
    until(lambda: found.extend(reader.read(10**6).values.tolist()) or len(found) >= count)
    return found


def rows(*numbers):
    return "".join(f"{number},{number}\n" for number in numbers)


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(path := tmp_path / "fifo")
    return path


def test_an_index_bridges_the_restart_of_a_pipes_writer(fifo, service_reader):
    reader = service_reader(fifo, follow=False, **FLAGS)
    fifo.write_text("seq,v\n" + rows(1, 2, 3) + "4,4")
    assert (values(reader), reader.skipped) == ([1, 2, 3], 1)
    fifo.write_text("v,seq\n6,0\n7,1\n8,2\n")
    assert values(reader, 3) == [6, 7, 8]
    fifo.unlink()
    os.mkfifo(fifo)
    assert values(reader) == []
    fifo.write_text("9,3\n")
    assert values(reader, 1) == [9]
    assert (reader.replaced, reader.ended, reader.position) == (False, False, 7)


@pytest.mark.parametrize("seen_to_go", [True, False])
def test_without_an_index_a_new_writer_is_never_spliced_on(fifo, service_reader, seen_to_go):
    reader = service_reader(fifo, column="v")
    fifo.write_text("seq,v\n" + rows(1, 2) + "3,3")
    before = values(reader) if seen_to_go else []
    fifo.write_text("seq,v\n" + rows(5, 6))
    assert (before + values(reader), reader.replaced) == ([1, 2], True)
    successor = reader.successor()
    assert values(successor) == [5, 6]
    successor.close()


class Device:
    """A pty behind a name that stays, as in /dev/serial/by-id."""

    def __init__(self, path):
        self.path = path
        self.plug_in()

    def plug_in(self):
        self._master, self._slave = pty.openpty()
        tty.setraw(self._slave)
        self.path.symlink_to(os.ttyname(self._slave))

    def unplug(self):
        self.path.unlink()
        os.close(self._master)
        os.close(self._slave)

    def send(self, text):
        os.write(self._master, text.encode())

    def speed(self):
        return tty.tcgetattr(self._slave)[4]


@pytest.fixture
def device(tmp_path):
    yield (device := Device(tmp_path / "ttyUSB0"))
    device.unplug()


def test_a_serial_port_that_is_opened_in_mid_line_and_unplugged(device, service_reader):
    reader = service_reader(f"{device.path}@9600", follow=False, column="2", index="1")
    assert device.speed() == tty.B9600
    device.send("0,90\r\n" + rows(1, 2, 3) + "4,")
    assert values(reader, 3) == [1, 2, 3]
    device.unplug()
    until(lambda: values(reader) == [] and reader.waiting == "the serial port is unplugged")
    device.plug_in()
    until(lambda: reader.waiting is None)
    device.send("0,90\n" + rows(6, 7, 8))
    assert (values(reader, 3), reader.skipped, reader.replaced) == ([6, 7, 8], 3, False)


def test_a_ports_header_is_not_taken_for_half_a_line(device, service_reader):
    reader = service_reader(device.path, **FLAGS)
    device.send("seq,v\n" + rows(1, 2, 3))
    assert (values(reader, 3), reader.skipped) == ([1, 2, 3], 0)
    with pytest.raises(InputError, match="the serial port is in use"):
        service_reader(device.path, follow=False)


def test_without_an_index_data_that_was_not_read_in_time_is_a_break(
    device, service_reader, monkeypatch
):
    monkeypatch.setattr(live, "MAX_BUFFERED", 8)
    reader = service_reader(device.path, format="bytes")
    device.send("\1\2")
    assert values(reader, 2) == [1, 2]
    device.send("\3" * 99)
    until(lambda: set(values(reader)) <= {3} and reader.replaced)


def test_a_topic(mosquitto, service_reader):
    port = mosquitto.port

    def publish(*payloads, retain=False):
        multiple([("site/a", payload, 1, retain) for payload in payloads], "127.0.0.1", port)

    mosquitto.process.stop()
    plain = service_reader(f"mqtt://user:secret@127.0.0.1:{port}/site/#")
    assert plain.name == f"mqtt://127.0.0.1:{port}/site/#"
    until(lambda: plain.waiting == "the sensor's broker is not connected")
    mosquitto.start()
    until(lambda: not plain.waiting)
    publish("-68", "-70\n", "-71\0", retain=True)
    assert values(plain, 3) == [-68, -70, -71]
    late = service_reader(f"mqtt://127.0.0.1:{port}/site/a")
    until(lambda: publish("5") or values(late))
    assert late.description.low == 5  # not the retained value

    indexed = service_reader(f"mqtt://127.0.0.1:{port}/site/+", column="rx.v", index="seq")
    message = '{\n "seq": 1,\n "rx": {"v": 7}\n}'
    until(lambda: publish(message) or values(indexed))
    mosquitto.process.stop()
    until(lambda: set(values(indexed)) <= {7} and indexed.waiting)
    mosquitto.start()
    until(lambda: not indexed.waiting)
    publish(*[message.replace("7", "8")] * 3)
    assert (values(indexed, 3), indexed.replaced) == ([8] * 3, False)


def test_without_an_index_a_lost_broker_is_a_break(mosquitto, service_reader):
    reader = service_reader(f"mqtt://127.0.0.1:{mosquitto.port}/a")
    until(lambda: multiple([("a", "5", 1, False)], "127.0.0.1", mosquitto.port) or values(reader))
    mosquitto.process.stop()
    until(lambda: set(values(reader)) <= {5} and reader.replaced)


def test_the_address_of_a_topic():
    assert mqtt_address("mqtts://a:b@[::1]/x") == ("::1", 8883)
    assert mqtt_address("a.csv") is None
    for url in "mqtt://a:secret@host", "mqtt://host:x/t", "mqtt://host/a#b", "mqtt:///t":
        with pytest.raises(InputError, match="write a topic as") as caught:
            mqtt_address(url)
        assert "secret" not in str(caught.value)
