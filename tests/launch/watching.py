"""Following a launched job from outside, by its logs and the files that it leaves."""

import time

import numpy as np

JOB = ["-m", "tests.launch.restarted_job"]


def wait_for(condition, logs, seconds=100):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, [log.read_text()[-2000:] for log in logs]
        time.sleep(0.05)


def results(folder):
    return np.array([path.read_text().split() for path in sorted(folder.glob("result-*"))], dtype=float)


def starts(folder, pattern="*"):
    return len(list(folder.glob(f"started-{pattern}-*")))
