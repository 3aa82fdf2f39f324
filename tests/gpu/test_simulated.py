"""Simulated ranks take the same turns on the GPU and on the CPU, so they must end at the same model."""

import functools

import pytest
import torch
from torch import nn, optim

from torch_asydagp import AsyDAGP, constraints
from torch_asydagp.simulation import Cluster, Network

SGD = functools.partial(optim.SGD, lr=0.1, momentum=0.5, weight_decay=0.01)
FUSED = functools.partial(optim.AdamW, lr=0.01, eps=1e-3, fused=True)
FOREACH = functools.partial(optim.AdamW, lr=0.01, eps=1e-3, foreach=True)


def train(device, make, dtype, options):
    """Return how far each value has moved. Gradients are made on the CPU, whose rounding then is the only one."""
    generator, cluster, models, opts = torch.Generator().manual_seed(0), Cluster(3, Network(delay=0.3)), [], []
    start = [torch.randn(shape, generator=generator).to(dtype) for shape in ((4, 3, 2, 2), (30, 7), (5,), ())]
    start[0] = start[0].to(memory_format=torch.channels_last)
    for rank in range(3):
        models.append([nn.Parameter(each.to(device, copy=True)) for each in start])
        source = (models[-1], 0.1) if make is None else (make(models[-1]),)
        opts.append(AsyDAGP(*source, process_group=cluster.group(rank), **options))
        opts[
            -1
        ]._manager.stepper._is_prompt = False  # As on a device, neighbours hear of a step's readings a step later.
    for rank in cluster.turns(12):
        for param in models[rank]:
            gradient = param.detach().cpu().double() - rank + torch.randn(param.shape, generator=generator) / 10
            param.grad = torch.empty_like(param).copy_(gradient.to(dtype))
        opts[rank].step()
        if device.type != "cpu":  # The next plan then goes by this step's readings, as it does on the CPU.
            torch.accelerator.current_stream(device).synchronize()
    cluster.finish(opts)
    pairs = zip(models[0], start, strict=True)
    return torch.cat([(param.detach().cpu().double() - first).flatten() for param, first in pairs])


@pytest.mark.parametrize(
    ("make", "dtype", "options", "tolerance"),
    [
        (None, torch.float64, {}, 1e-9),
        (None, torch.float64, {"constraint": constraints.L2Ball(3.0), "messages": "mean"}, 1e-9),
        (SGD, torch.float64, {"constraint": constraints.Box(-0.5, 0.5), "max_grad_norm": 5.0}, 1e-9),
        *((SGD, torch.float64, {"compress": bits}, 1e-6) for bits in (16, 8, 4, 2)),
        (FUSED, torch.float32, {}, 1e-4),
        (FOREACH, torch.float32, {"max_grad_norm": 5.0}, 1e-4),
        # Here a difference in the last bit can change which way a value is rounded.
        (FUSED, torch.float32, {"compress": 4, "send_every": 2}, 2e-2),
        (FUSED, torch.bfloat16, {"compress": 4}, 5e-2),
        (FOREACH, torch.float16, {}, 2e-2),
    ],
)
def test_the_model_is_the_cpus(device, make, dtype, options, tolerance):
    found, expected = (train(each, make, dtype, options) for each in (device, torch.device("cpu")))
    assert (found - expected).norm() < tolerance * expected.norm()
