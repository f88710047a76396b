"""Samples are secret, so a sensor must not publish them through the public broker."""

import errno
import socket

from dyadkey.protocol.errors import InputError
from dyadkey.samples.sources.live import mqtt_address
from dyadkey.service.home.settings import Settings
from dyadkey.service.network import parse_url
from dyadkey.service.trouble import UncheckedError

_NOT_LOCAL = errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT, errno.EINVAL


def check_sensor_broker(settings: Settings) -> None:
    """Raise InputError if the samples come from a topic on one of the public brokers.

    Raise UncheckedError if that cannot be told, unless the user vouches for it.
    """
    if not (sensor := mqtt_address(str(settings.samples))):
        return
    for url in settings.broker:
        try:
            is_same = _same_broker(sensor, parse_url(url)[:2])
        except OSError as error:
            if "separate-broker" in settings.vouch:
                continue
            doubt = "it cannot tell whether the sensor's broker is the public one"
            advice = "If they are separate, give --vouch separate-broker"
            raise UncheckedError(
                f"--samples: {doubt}, {url}: {error.strerror}. {advice}",
                f"{doubt}, as an address cannot be looked up. {advice}",
            ) from None
        if is_same:
            raise InputError(
                f"--samples: the sensor's broker is that of the public discussion, {url}. "
                "Samples are secret, and whoever can read that broker would know every key. "
                "Let the sensor publish to a broker of its own, on this host"
            )


def _same_broker(sensor: tuple[str, int], public: tuple[str, int]) -> bool:
    """Return whether two addresses may be one broker. Only on this host does the port count."""
    if sensor == public:
        return True
    addresses = _addresses(sensor[0])
    if not any(map(_is_this_host, addresses)):
        return not addresses.isdisjoint(_addresses(public[0]))
    return sensor[1] == public[1] and any(map(_is_this_host, _addresses(public[0])))


def _addresses(host: str) -> set[str]:
    return {str(info[4][0]) for info in socket.getaddrinfo(host, None)}


def _is_this_host(address: str) -> bool:
    """Return whether the address can be bound, as only this host's own can. Nothing is sent."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind((address, 0))
    except OSError as error:
        if error.errno not in _NOT_LOCAL:
            raise
        return False
    return True
