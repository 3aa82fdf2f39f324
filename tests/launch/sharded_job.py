"""Two groups under FSDP2. Rank 1 is killed once, and the second group trains until the first is back."""

import os
import signal
import sys
from pathlib import Path

import torch
import torch.distributed as dist

from tests.groups.test_sharded import shard
from tests.support import quadratic
from torch_asydagp import AsyDAGP


class Point(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(quadratic.variable())

    def forward(self, rank):
        return quadratic.loss(rank, self.x)


def step():
    opt.zero_grad()
    model(rank).backward()
    opt.step()


folder = Path(sys.argv[1])
dist.init_process_group("gloo")
rank, model = dist.get_rank(), shard(Point())
opt = AsyDAGP(model.parameters(), quadratic.LR, model=model, sync_within=2)
(folder / f"started-{rank}-{os.getpid()}").touch()
is_back = torch.zeros(())
while not is_back:
    step()
    if rank == 1 and opt.progress > 10 and os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
        os.kill(os.getpid(), signal.SIGKILL)
    is_back.fill_(len(list(folder.glob("started-*"))) == 6)
    dist.all_reduce(is_back, group=model.x.device_mesh.get_group())
for _ in opt.steps(tol=1e-8):
    step()
ranks = opt.finish().ranks
(folder / f"result-{rank}").write_text(" ".join(map(str, [len(ranks), *model.x.full_tensor().tolist()])))
dist.destroy_process_group()
