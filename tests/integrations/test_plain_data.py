"""The state that a rank which rejoins is given."""

import collections
import math
import pathlib

import pytest
import safetensors.torch
import torch

from torch_asydagp.integrations import _plain_data as plain_data


def test_plain_data_comes_back_as_it_was_and_the_rest_is_left_out():
    plain = {"best": math.inf, 3: [(None, True)], "steps": collections.Counter({30: 1}), "seen": {"a"}}
    tensors = [torch.tensor(0.1, dtype=torch.bfloat16), torch.arange(6).view(2, 3).T, torch.empty(0, 2)]
    found = plain_data.unpack(plain_data.pack({**plain, "in": pathlib.Path("a/b"), "t": tensors, "f": [print]}))
    torch.testing.assert_close(found.pop("t"), tensors, atol=0, rtol=0)
    assert found == {**plain, "in": "a/b"} and isinstance(found["steps"], collections.Counter)


@pytest.mark.parametrize("text", [None, b"{", b'["eval", []]', b'["tensor", "missing"]'])
def test_damaged_plain_data_is_refused(text):
    raw = safetensors.torch.save({"json": torch.frombuffer(bytearray(text), dtype=torch.uint8)}) if text else b"junk"
    with pytest.raises(ValueError, match="damaged"):
        plain_data.unpack(raw)
