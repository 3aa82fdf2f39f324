"""`make test-gpu`. These tests need nothing beyond torch and pytest, so the suite's own conftest is left out.

With --device they are rehearsed without a GPU, which shows only that the tests themselves work.
"""

import pytest
import torch


def pytest_addoption(parser):
    parser.addoption("--device", choices=["cuda", "cpu", "stand-in"], default="cuda")


def pytest_configure(config):
    config.addinivalue_line("markers", "cuda(count): needs that many real GPUs")
    if config.getoption("device") == "cuda" and not torch.cuda.is_available():
        pytest.exit("torch finds no GPU, and these tests need one", returncode=1)


def pytest_report_header():
    cards = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    return f"torch {torch.__version__} on {cards}"


def pytest_runtest_setup(item):
    found = torch.cuda.device_count() * (item.config.getoption("device") == "cuda")
    if (mark := item.get_closest_marker("cuda")) and found < mark.args[0]:
        pytest.skip(f"needs {mark.args[0]} GPUs, and has {found}")


@pytest.fixture
def device(request):
    if (name := request.config.getoption("device")) != "stand-in":
        return torch.empty(0, device=name).device
    from tests.support import device

    device.use_triton()
    return device.GPU
