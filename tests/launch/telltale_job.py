"""A job whose values are easy to find. Only `CONTROL` goes through torch's own collective and store."""

import struct
import sys
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

from torch_asydagp import AsyDAGP

PARAMETER, BUFFER, CONTROL, NAME = 1234.5678, 8765.4321, 4444.3333, "diagnosis_of_a_patient"


def pattern(value):
    return struct.pack("<f", value) * 4


if __name__ == "__main__":
    dist.init_process_group("gloo")
    model = torch.nn.Module()
    model.register_parameter(NAME, torch.nn.Parameter(torch.full((777,), PARAMETER * (dist.get_rank() == 0))))
    model.register_buffer("kept", torch.full((64,), BUFFER * (dist.get_rank() == 0)))
    with AsyDAGP(model.parameters(), 0.1, model=model) as opt:
        for _ in opt.steps(20):
            opt.step()
            opt.average(NAME, PARAMETER)
        listening = {each.laddr.ip for each in psutil.net_connections("tcp") if each.status == "LISTEN"}
    assert model.get_parameter(NAME)[0] == PARAMETER and model.kept[0] == BUFFER
    Path(sys.argv[1], f"listening-{dist.get_rank()}").write_text(" ".join(listening))
    dist.broadcast(torch.full((64,), CONTROL), 0)
    dist.distributed_c10d._get_default_store().set("control", "said in the clear")
    dist.barrier()
    dist.destroy_process_group()
