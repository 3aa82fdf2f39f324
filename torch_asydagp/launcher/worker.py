"""One rank's process, under torch.distributed.elastic, and its restarts."""

import contextlib
import signal
import sys
from collections.abc import Mapping, Sequence

import psutil
from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs, PContext, start_processes


class Worker:
    """`exit_code` is None while the process runs."""

    def __init__(
        self, rank: int, program: Sequence[str], environment: Mapping[str, str], logs: DefaultLogsSpecs
    ) -> None:
        self.rank, self._program, self._environment, self._logs = rank, program, environment, logs
        self.restarts = 0
        self.exit_code: int | None = None
        self._context = self._start()

    @property
    def pid(self) -> int:
        return self._context.pids()[0]

    def is_stopped(self) -> bool:
        with contextlib.suppress(psutil.NoSuchProcess):
            return bool(psutil.Process(self.pid).status() == psutil.STATUS_STOPPED)
        return False

    def has_just_ended(self) -> bool:
        if self.exit_code is not None or (result := self._context.wait(0)) is None:
            return False
        self.exit_code = result.failures[0].exitcode if result.failures else 0
        return True

    def describe_end(self) -> str:
        assert self.exit_code is not None
        return f"exited with {self.exit_code}" if self.exit_code >= 0 else f"got {signal.Signals(-self.exit_code).name}"

    def restart(self, **environment: str) -> None:
        self.restarts, self._environment = self.restarts + 1, {**self._environment, **environment}
        self._context, self.exit_code = self._start(), None

    def stop(self, with_signal: signal.Signals) -> None:
        """Signal the process, and kill it if it has not ended in half a minute."""
        self._context.close(with_signal)

    def kill(self) -> None:
        if self.exit_code is None:
            self.stop(signal.SIGKILL)
            self.exit_code = -signal.SIGKILL

    def _start(self) -> PContext:
        environment = {**self._environment, "TORCHELASTIC_RESTART_COUNT": str(self.restarts)}
        executable, *arguments = self._program
        sys.stderr.flush()
        prefixes = {0: f"[rank {self.rank}]:"}
        return start_processes(
            f"rank {self.rank}", executable, {0: tuple(arguments)}, {0: environment}, self._logs, prefixes
        )
