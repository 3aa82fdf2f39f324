import contextlib

import pytest

from benchmarks.harness.hosts import Hosts
from tests.support.harness import SECRET


@pytest.fixture
def hosts(request, monkeypatch):
    monkeypatch.setenv("ASYDAGP_SECRET", SECRET)
    with contextlib.ExitStack() as stack:
        try:
            made = stack.enter_context(Hosts(**getattr(request, "param", {"count": 3})))
        except OSError as error:
            pytest.skip(str(error))
        yield made
