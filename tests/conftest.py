import os

import pytest

# Ranks outnumber cores. Set before torch loads, so that the processes that tests start inherit it too.
os.environ.setdefault("OMP_NUM_THREADS", "1")
pytest.register_assert_rewrite("tests.support")


@pytest.fixture(autouse=True)
def _hold_to_the_mark(request, monkeypatch):
    """The harness refuses a test that `make check` would run."""
    if request.node.get_closest_marker("processes") is None:
        monkeypatch.setenv("TEST_STARTS_NO_PROCESS", "1")


@pytest.fixture(autouse=True, scope="module")
def _leave_no_rank_behind():
    from tests.support.harness import dismiss_idle_ranks

    yield
    dismiss_idle_ranks()
