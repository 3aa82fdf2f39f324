"""Test hosts: network namespaces on a bridge that lives in a namespace of its own, so nothing else is touched."""

import contextlib
import ctypes
import fcntl
import os
import struct
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


class NoHostsError(OSError):
    pass


@contextlib.contextmanager
def skipped_without_hosts() -> Iterator[None]:
    try:
        yield
    except NoHostsError as error:
        print(f"Skipped: {error}")


def ip(*arguments: str) -> bytes:
    try:
        return subprocess.run(["ip", *arguments], check=True, capture_output=True, timeout=20).stdout
    except (FileNotFoundError, subprocess.CalledProcessError) as error:
        raise NoHostsError(f"test hosts need Linux, root and iproute2: {getattr(error, 'stderr', error)}") from None


def bytes_sent() -> int:
    """Those that have left this host, headers included."""
    with open("/proc/self/net/dev") as table:
        return next(int(line.split()[9]) for line in table if line.split()[0] == "eth0:")


def enter(namespace: str) -> None:
    """Move the calling thread to a host."""
    with open(f"/run/netns/{namespace}") as handle:
        if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), 0):
            raise OSError(ctypes.get_errno(), f"cannot enter {namespace}")


def _make_tun(namespace: str) -> int:
    enter(namespace)
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH", b"eth0", _TUN_WITHOUT_HEADER))
    return device


class Hosts:
    """Raises OSError on entry where namespaces cannot be made.

    With a `latency` in seconds, a router in user space takes the bridge's place. `megabits` limits every host.
    """

    def __init__(self, count: int, ipv6: bool = False, latency: float = 0.0, megabits: float = 0.0) -> None:
        self._ipv6, self._latency, self._megabits = ipv6, latency, megabits
        self.names = [f"asydagp-{os.getpid()}-{id(self):x}-{index}" for index in range(count)]
        self._switch = f"asydagp-{os.getpid()}-{id(self):x}-switch"

    def __enter__(self) -> "Hosts":
        with contextlib.ExitStack() as stack:
            for name in (self._switch, *self.names):
                ip("netns", "add", name)
                stack.callback(ip, "netns", "delete", name)
            self._route(stack) if self._latency else self._bridge()
            for index, name in enumerate(self.names):
                ip("-n", name, "address", "add", *self._subnet(index), "dev", "eth0")
                for interface in ("eth0", "lo"):
                    ip("-n", name, "link", "set", interface, "up")
                if self._megabits:
                    self.limit(index, self._megabits)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def address(self, index: int) -> str:
        return f"fd77::{index + 1}" if self._ipv6 else f"10.77.0.{index + 1}"

    def _subnet(self, index: int) -> list[str]:
        return [f"{self.address(index)}/64", "nodad"] if self._ipv6 else [f"{self.address(index)}/24"]

    def on(self, index: int) -> list[str]:
        """The start of a command that runs on this host."""
        return ["ip", "netns", "exec", self.names[index]]

    def is_listening(self, index: int, port: int) -> bool:
        return bool(ip("netns", "exec", self.names[index], "ss", "-Htln", f"sport = :{port}"))

    def limit(self, index: int, megabits: float) -> None:
        """Cap what this host sends a second."""
        burst = max(4000, round(125 * megabits))  # A millisecond's worth: with less, a fast link falls short.
        bucket = ["tbf", "rate", f"{megabits}mbit", "burst", str(burst), "latency", "1s"]
        ip("netns", "exec", self.names[index], "tc", "qdisc", "replace", "dev", "eth0", "root", *bucket)

    def allow_only(self, index: int, *ports: str) -> None:
        """Refuse all TCP that this host sends to others, but for these ports, such as "29500" or "50000-50199"."""
        add_rule = [*["-6"] * self._ipv6, "-n", self.names[index], "rule", "add"]
        for each in ports:
            ip(*add_rule, "pref", "1", "ipproto", "tcp", "dport", each, "lookup", "main")
        ip(*add_rule, "pref", "2", "ipproto", "tcp", "prohibit")

    def plug(self, index: int, connected: bool) -> None:
        """Packets to and from an unplugged host vanish, with no error at either end."""
        ip("-n", self._switch, "link", "set", f"port{index}", *(["master", "bridge0"] if connected else ["nomaster"]))

    def sever(self, first: int, second: int, severed: bool) -> None:
        """Drop what these two send each other, and nothing else."""
        for index in (first, second):
            isolated = ["type", "bridge_slave", "isolated", "on" if severed else "off"]
            ip("-n", self._switch, "link", "set", f"port{index}", *isolated)

    def _bridge(self) -> None:
        ip("-n", self._switch, "link", "add", "bridge0", "up", "type", "bridge")
        for index, name in enumerate(self.names):
            ip("-n", self._switch, "link", "add", f"port{index}", "type", "veth", "peer", "eth0", "netns", name)
            ip("-n", self._switch, "link", "set", f"port{index}", "master", "bridge0", "up")

    def _route(self, stack: contextlib.ExitStack) -> None:
        devices = {}
        for index, name in enumerate(self.names):
            with ThreadPoolExecutor(1) as thread:  # Only that thread enters the namespace.
                devices[self.address(index)] = device = thread.submit(_make_tun, name).result()
            stack.callback(os.close, device)
        arguments = [str(self._latency), *(f"{address}={device}" for address, device in devices.items())]
        program = [sys.executable, Path(__file__).with_name("latency.py"), *arguments]
        stack.callback(stack.enter_context(subprocess.Popen(program, pass_fds=devices.values())).kill)
