"""What can be known of Triton's kernels without a GPU. Their results are in test_step.py and test_codecs.py."""

import json
import sys

import pytest
import torch
from torch import optim

from tests.support.harness import output_of
from tests.support.virtual import Ranks
from torch_asydagp.kernels import codecs, fused


@pytest.mark.processes
@pytest.mark.parametrize(
    ("card", "steps"), [(80, 4), (90, 4), *(pytest.param(card, 24, marks=pytest.mark.soak) for card in (80, 90))]
)
def test_they_compile(card, steps, tmp_path):
    arguments = [sys.executable, "-m", "tests.kernels.compiling", card, steps]
    output = output_of(arguments, tmp_path / "log", TRITON_INTERPRET=0, TRITON_CACHE_DIR=tmp_path)
    kernels = json.loads(output.splitlines()[-1])
    names = {"inspect", "gauge", "advance", "settle", "encode_blocks", "decode_blocks"}
    assert {(each["name"], each["target"]) for each in kernels} == {(name, card) for name in names}


def test_the_bytes_that_they_move_for_a_value_at_the_defaults(interpreted):
    """Each neighbour is heard at this step. The samples add a fixed number of bytes, which is left out."""
    from tests.support.interpreter import MOVED

    length, generator = 2048, torch.Generator().manual_seed(0)
    ranks = Ranks(3, torch.zeros(length), optim.AdamW)
    for opt in ranks.opts.values():
        opt._manager.stepper._always_waits = False
    ranks.run(lambda rank, x: torch.randn(length, generator=generator), 2)
    moved = []
    for rank in ranks.cluster.turns(4):
        MOVED.clear()
        ranks.opts[rank].step()
        moved.append(sum(MOVED.values()) / length - 4 * 4)
    assert max(moved) == pytest.approx(72, abs=0.1)
    MOVED.clear()
    where, coded = slice(0, length), torch.zeros(codecs.coded_size(length, 4), dtype=torch.uint8)
    for vector in torch.randn(2, 4, length, generator=generator):
        codecs.encode_on_device(vector[0], vector[1], where, 4, False, coded)
        for held in vector[2:]:
            codecs.decode_on_device(coded, held, where, 4, False)
    assert sum(MOVED.values()) / length == pytest.approx(59.2, abs=0.1)


def test_without_a_working_triton_the_user_is_told_and_torch_serves(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    with pytest.warns(RuntimeWarning, match="Triton cannot run on cuda:99"):
        assert not fused.serves(torch.device("cuda", 99))
