"""The fine-tuning example, end to end, on a small model in a folder."""

import math
import re

import pytest
import torch

from tests.support.harness import ROOT, output_of

TEXT = "the quick brown fox jumps over a lazy dog. " * 300


@pytest.mark.processes
@pytest.mark.soak
@pytest.mark.parametrize("lora", [0, 4])
def test_it_learns_the_users_text_and_saves_what_transformers_loads(tmp_path, lora):
    transformers, peft = map(pytest.importorskip, ("transformers", "peft"))  # Here, so that one worker imports them.
    torch.manual_seed(0)
    tokenizer = transformers.ByT5Tokenizer()
    config = transformers.GPT2Config(
        vocab_size=384, n_positions=32, n_embd=96, n_layer=2, n_head=2, initializer_range=0.1
    )
    for part in (base := transformers.GPT2LMHeadModel(config), tokenizer):
        part.save_pretrained(tmp_path / "base")
    (tmp_path / "text.txt").write_text(TEXT)
    flags = [f"--model={tmp_path}/base", f"--lora={lora}", "--context=32", "--steps=60", "--lr", 0.02 if lora else 3e-3]
    script = [ROOT / "launch/local.sh", ROOT / "examples/finetune/train.py", tmp_path / "text.txt"]
    output = output_of([*script, *flags, "--logdir", tmp_path], tmp_path / "log", NPROC=2)
    load = peft.AutoPeftModelForCausalLM if lora else transformers.AutoModelForCausalLM
    tuned, rows = load.from_pretrained(tmp_path / "model"), torch.tensor([tokenizer(TEXT[:31]).input_ids[:-1]])
    before, after = (model.eval()(input_ids=rows, labels=rows).loss.item() for model in (base, tuned))
    assert before > math.log(300) and after < (4 if lora else 2), "adapters cannot change the last layer"
    assert re.search(r"held-out loss +\d\.\d+, from [56]\.", output)
