"""The examples, end to end under torchrun."""

import struct
import time

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from examples.mnist import digits, neyman_pearson, reference
from tests.support.flagship import CONSTRAINED_MINIMUM, MINIMUM, judge, reported
from tests.support.harness import ROOT, command, output_of

LOCAL, LOGISTIC = ROOT / "launch/local.sh", ROOT / "examples/mnist/logistic.py"
NETWORK = ROOT / "examples/mnist/network.py"


@pytest.mark.processes
def test_flagship_on_four_ranks(tmp_path):
    output = output_of([LOCAL, LOGISTIC, "--logdir", tmp_path], tmp_path / "log")
    objective, _ = judge(torch.load(tmp_path / "model.pt")["weight"])
    assert abs(objective - MINIMUM) < 1e-8
    assert reported(output, "central F*") == pytest.approx(MINIMUM, abs=1e-11)
    assert reported(output, "train accuracy") == 0.981
    tags = EventAccumulator(str(tmp_path / "rank0")).Reload().Tags()
    assert set(tags["images"]) == {"pictures/graph", "pictures/weights"}
    scores = {"objective", "optimality_gap", "constraint_violation", "accuracy"}
    assert {f"mnist/{name}" for name in scores} < set(tags["scalars"])


@pytest.mark.processes
@pytest.mark.soak
def test_constrained_flagship_is_killed_and_resumed_on_another_graph(tmp_path):
    arguments = [LOCAL, LOGISTIC, "--logdir", tmp_path, "--constrained", "--save-every", 0.2]
    deadline = time.monotonic() + 90
    with command([*arguments, "--straggler", "3:20"], tmp_path / "first") as launcher:
        while len(list(tmp_path.glob("checkpoint-rank*.pt"))) < 4:
            assert launcher.poll() is None and time.monotonic() < deadline, (tmp_path / "first").read_text()
            time.sleep(0.05)
    assert not (tmp_path / "model.pt").exists()
    output = output_of([*arguments, "--resume", "--topology", "exponential", "--tol", 1e-7], tmp_path / "second")
    objective, violation = judge(torch.load(tmp_path / "model.pt")["weight"])
    assert output.count("resumed from") == 4
    assert abs(objective - CONSTRAINED_MINIMUM) < 1e-6 and violation < 1e-6
    assert reported(output, "central F*") == pytest.approx(CONSTRAINED_MINIMUM, abs=1e-10)


def write_idx(path, array):
    path.write_bytes(struct.pack(f">{1 + array.ndim}i", 0x800 + array.ndim, *array.shape) + array.tobytes())


@pytest.mark.processes
@pytest.mark.soak
def test_full_mnist_in_float32_on_ranks_that_do_not_divide_the_samples(tmp_path):
    raw = tmp_path / "data/MNIST/raw"
    raw.mkdir(parents=True)
    for name, (images, labels) in zip(("train", "t10k"), digits.hold_out(*digits.bundled()), strict=True):
        write_idx(raw / f"{name}-images-idx3-ubyte", images.numpy())
        write_idx(raw / f"{name}-labels-idx1-ubyte", labels.numpy().astype(np.uint8))
    (tmp_path / "graph.csv").write_text("src,dst\n0,1\n1,2\n2,0\n0,2\n")
    flags = ["--digits", 0, 1, "--samples", 101, "--split", "shuffled", "--dtype", "float32"]
    files = ["--mnist", tmp_path / "data", "--topology", tmp_path / "graph.csv", "--logdir", tmp_path]
    output = output_of([LOCAL, LOGISTIC, *flags, *files], tmp_path / "log", NPROC=3)
    assert reported(output, "|F - F*|") < 1e-8
    assert reported(output, "test accuracy") > 0.98


@pytest.mark.processes
@pytest.mark.soak
def test_network_learns_all_digits_from_sorted_shards(tmp_path):
    output = output_of([LOCAL, NETWORK, "--steps", 400, "--logdir", tmp_path], tmp_path / "log", NPROC=2)
    assert reported(output, "test accuracy") > 0.85, "a rank's own five digits would give 0.5"


def test_shards_cover_the_samples_once():
    _, labels = digits.two_digits(*digits.bundled(), (2, 6))
    for split in ("sorted", "shuffled"):
        shards = [digits.shard(labels, rank, 7, split) for rank in range(7)]
        assert sorted(torch.cat(shards).tolist()) == list(range(1000))
        assert (labels[shards[0]].std() == 0) == (split == "sorted")


def test_smoothness_matches_the_eigenvalue():
    features, _ = digits.two_digits(*digits.bundled(), (2, 6))
    assert reference.smoothness(features) == pytest.approx(0.1220018, abs=1e-7)


@pytest.mark.soak
def test_the_linear_neyman_pearson_model_is_cvxpys(monkeypatch):
    """On a tenth of the images, which CVXPY solves in a moment."""
    everyone = [neyman_pearson.Site(*(images[::10] for images in site)) for site in neyman_pearson.sites(1)]
    monkeypatch.setattr(neyman_pearson, "sites", lambda world: everyone)
    flags = neyman_pearson.parse_flags([])
    flags.logdir = None
    model, multiplier = neyman_pearson.train(flags, 0, 1)
    found = torch.nn.utils.parameters_to_vector(model.parameters())
    assert (found - neyman_pearson.solve_linear(everyone, flags.bound)).abs().max() < 1e-5 and multiplier > 0
    assert neyman_pearson.misses(model, everyone[0].wanted) <= flags.bound
