"""`make test-gpu` and `make bench-gpu`, as far as they can be run without a GPU."""

import sys

import pytest

from tests.support.harness import command, output_of

pytestmark = pytest.mark.processes
PYTHON = f"PYTHON={sys.executable}"


@pytest.mark.parametrize("target", ["test-gpu", "bench-gpu"])
def test_without_a_gpu_each_says_so_and_fails_with_only_torch_imported(target, tmp_path):
    for name in ("cloudpickle", "cvxpy", "matplotlib", "psutil", "scipy", "tensorboard", "tqdm"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    environment = {"CUDA_VISIBLE_DEVICES": "", "PYTHONPATH": tmp_path, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": 1}
    with command(["make", target, PYTHON], log := tmp_path / "log", **environment) as make:
        assert make.wait(120) != 0
    assert "torch finds no GPU" in log.read_text()


@pytest.mark.soak
@pytest.mark.parametrize(("device", "files"), [("stand-in", "not test_ranks"), ("cpu", "test_ranks")])
def test_the_tests_pass_in_rehearsal(device, files, tmp_path):
    flags = f"ARGS=--device {device} -k '{files}'"
    assert " passed" in output_of(["make", "test-gpu", PYTHON, flags], tmp_path / "log")


@pytest.mark.soak
def test_the_benchmark_runs_in_rehearsal(tmp_path):
    flags = "ARGS=--device cpu --ranks 2 --width 8 --depth 1 --tokens 4 --batch 1 --steps 5"
    assert "| AsyDAGP, clipped |" in output_of(["make", "bench-gpu", PYTHON, flags], tmp_path / "log")
