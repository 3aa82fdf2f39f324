"""Test hosts: network namespaces on a bridge that lives in a namespace of its own, so nothing else is touched."""

import contextlib
import json
import os
import subprocess


def ip(*arguments):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, timeout=20).stdout


class Hosts:
    """Raises OSError or CalledProcessError on entry where namespaces cannot be made."""

    def __init__(self, count):
        self.names = [f"asydagp-{os.getpid()}-{index}" for index in range(count)]
        self._switch = f"asydagp-{os.getpid()}-switch"

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            for name in (self._switch, *self.names):
                ip("netns", "add", name)
                stack.callback(ip, "netns", "delete", name)
            ip("-n", self._switch, "link", "add", "bridge0", "up", "type", "bridge")
            for index, name in enumerate(self.names):
                ip("-n", self._switch, "link", "add", f"port{index}", "type", "veth", "peer", "eth0", "netns", name)
                ip("-n", self._switch, "link", "set", f"port{index}", "master", "bridge0", "up")
                ip("-n", name, "address", "add", f"{self.address(index)}/24", "dev", "eth0")
                for interface in ("eth0", "lo"):
                    ip("-n", name, "link", "set", interface, "up")
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *error):
        self._cleanup.close()

    def address(self, index):
        return f"10.77.0.{index + 1}"

    def on(self, index):
        """The start of a command that runs on this host."""
        return ["ip", "netns", "exec", self.names[index]]

    def limit(self, index, megabits):
        """Cap what this host sends a second."""
        bucket = ["tbf", "rate", f"{megabits}mbit", "burst", "4kb", "latency", "1s"]
        ip("netns", "exec", self.names[index], "tc", "qdisc", "replace", "dev", "eth0", "root", *bucket)

    def bytes_sent(self, index):
        (link,) = json.loads(ip("-n", self.names[index], "-json", "-statistics", "link", "show", "eth0"))
        return link["stats64"]["tx"]["bytes"]

    def plug(self, index, connected):
        """Packets to and from an unplugged host vanish, with no error at either end."""
        ip("-n", self._switch, "link", "set", f"port{index}", *(["master", "bridge0"] if connected else ["nomaster"]))

    def sever(self, first, second, severed):
        """Drop what these two send each other, and nothing else."""
        for index in (first, second):
            isolated = ["type", "bridge_slave", "isolated", "on" if severed else "off"]
            ip("-n", self._switch, "link", "set", f"port{index}", *isolated)
