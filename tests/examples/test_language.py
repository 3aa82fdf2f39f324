"""The language example, end to end under torchrun."""

import math
import re
from collections import Counter

import pytest
import torch

from examples.language import texts, transformer
from tests.support.harness import ROOT, output_of


@pytest.mark.processes
@pytest.mark.soak
def test_it_learns_both_of_the_users_texts_from_one_text_a_rank(tmp_path):
    # Both periods are odd, so that the rows of 32 bytes start at every letter.
    kinds = [b"the quick brown fox jumps over a lazy dog. " * 500, "0123456789 äöüß\r\n".encode("cp1252") * 1270]
    for index, text in enumerate(kinds):
        (tmp_path / f"{index}.txt").write_bytes(text)
    flags = [*sorted(tmp_path.glob("*.txt")), "--split", "sorted", "--epochs", 3, "--logdir", tmp_path]
    script = [ROOT / "launch/local.sh", ROOT / "examples/language/train.py"]
    output = output_of([*script, *flags, "--straggler", "1:15"], tmp_path / "log", NPROC=2)
    model = transformer.Transformer()
    model.load_state_dict(torch.load(tmp_path / "model.pt"))
    for text in kinds:
        entropy = -sum(count * math.log(count / len(text)) for count in Counter(text).values()) / len(text)
        assert transformer.held_out_loss(model, texts.cut([text], transformer.CONTEXT)[1]) < entropy / 4
    assert "100%" in output and re.search(r"held-out loss +0\.", output)


def test_shards_are_equal_and_apart_from_the_held_out_rows():
    rows, held_out = texts.cut([bytes(range(100)), bytes(range(100, 201))], 4)
    assert len(held_out) == 5 and not set(rows[:, 0].tolist()) & set(held_out[:, 0].tolist())
    for split in ("mixed", "sorted"):
        first, second = (texts.shard(rows, rank, 2, split)[:, 0] for rank in range(2))
        assert len(first) == len(second) == 22 and not set(first.tolist()) & set(second.tolist())
        assert (first.max() < 100) == (split == "sorted")


def test_the_standard_library_has_a_kind_of_text_for_each_rank():
    assert len(set(texts.standard_library(8))) == 8


def test_too_little_text_is_named(tmp_path):
    with pytest.raises(ValueError, match="holds no text"):
        texts.read(tmp_path)
    with pytest.raises(ValueError, match="5 bytes of text are too few"):
        texts.cut([b"hello"], 32)
