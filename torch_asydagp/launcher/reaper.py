"""Ending a launcher's ranks when it ends itself, in whatever way. Each is a session of its own, and would go on."""

import subprocess
from collections.abc import Iterable

# The pipe ends with the launcher, even after SIGKILL. The shell in the background is no child that it must wait for.
_SCRIPT = 'exec 3<&0; (while read -r line; do last=$line; done; [ -z "$last" ] || kill -9 $last) <&3 &'


class Reaper:
    def __init__(self) -> None:
        quiet = subprocess.DEVNULL
        shell = subprocess.Popen(
            ["/bin/sh", "-c", _SCRIPT], 0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
        )
        assert shell.stdin is not None
        self._pipe, self._line = shell.stdin, ""
        shell.wait()

    def watch(self, pids: Iterable[int]) -> None:
        """Name the leaders of the process groups that are running now."""
        if (line := " ".join(f"-{pid}" for pid in pids)) != self._line and not self._pipe.closed:
            self._line = line
            self._pipe.write(f"{line}\n".encode())

    def close(self) -> None:
        """Kill them."""
        self._pipe.close()
