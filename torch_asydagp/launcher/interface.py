"""Choosing gloo's interface. Left alone, it listens where the host's name resolves, which is often loopback.

`python -m torch_asydagp.launcher.interface ADDRESS` prints the one that leads to that host.
"""

import ctypes
import ipaddress
import socket
import sys
from collections.abc import Iterator

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address
_ADDRESS_BYTES = {socket.AF_INET: slice(4, 8), socket.AF_INET6: slice(8, 24)}  # Within a struct sockaddr.


class _Entry(ctypes.Structure):
    """The start of a struct ifaddrs."""

    _fields_ = (
        ("next", ctypes.c_void_p),
        ("name", ctypes.c_char_p),
        ("flags", ctypes.c_uint),
        ("address", ctypes.POINTER(ctypes.c_ushort)),
    )


def route(host: str) -> tuple[_Address, _Address]:
    """Return this machine's address on the way to `host`, and that host's. Nothing is sent."""
    try:
        found = socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise RuntimeError(f"cannot resolve {host}: {error}") from None
    for family, kind, _, _, target in sorted(found, key=lambda each: each[0] != socket.AF_INET):
        try:
            with socket.socket(family, kind) as probe:
                probe.connect(target)
                return _parsed(probe.getsockname()[0]), _parsed(str(target[0]))
        except OSError:
            continue
    raise RuntimeError(f"no route leads to {host}")


def is_this_host(host: str) -> bool:
    own, theirs = route(host)
    return theirs.is_loopback or own == theirs


def interface_towards(host: str, *, is_alone: bool = False) -> str:
    own, theirs = route(host)
    if theirs.is_loopback and not (is_alone or host in ("localhost", str(theirs))):
        raise RuntimeError(
            f"{host} resolves to {theirs} here, which other hosts cannot reach. "
            "Give its IP address, or set GLOO_SOCKET_IFNAME"
        )
    for name, address in _addresses():
        if address == own:
            return name
    raise RuntimeError(f"no interface has the address {own}; set GLOO_SOCKET_IFNAME")


def _parsed(text: str) -> _Address:
    return ipaddress.ip_address(text.partition("%")[0])


def _addresses() -> Iterator[tuple[str, _Address]]:
    libc, first = ctypes.CDLL(None, use_errno=True), ctypes.c_void_p()
    if libc.getifaddrs(ctypes.byref(first)):
        raise OSError(ctypes.get_errno(), "cannot list the network interfaces")
    try:
        place = first.value
        while place:
            entry = _Entry.from_address(place)
            if entry.address and (where := _ADDRESS_BYTES.get(entry.address[0])):
                yield entry.name.decode(), ipaddress.ip_address(ctypes.string_at(entry.address, where.stop)[where])
            place = entry.next
    finally:
        libc.freeifaddrs(first)


if __name__ == "__main__":
    try:
        print(interface_towards(sys.argv[1].strip("[]")))
    except RuntimeError as error:
        sys.exit(str(error))
