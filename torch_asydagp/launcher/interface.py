"""Choosing gloo's interface. Left alone, it listens where the host's name resolves, which is often loopback."""

import ipaddress
import socket

import psutil

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address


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
    for name, addresses in psutil.net_if_addrs().items():
        if any(each.family in (socket.AF_INET, socket.AF_INET6) and _parsed(each.address) == own for each in addresses):
            return name
    raise RuntimeError(f"no interface has the address {own}; set GLOO_SOCKET_IFNAME")


def _parsed(text: str) -> _Address:
    return ipaddress.ip_address(text.partition("%")[0])
