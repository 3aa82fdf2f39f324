"""One group on a backend that ends as NCCL does. Rank 1 raises at its first start, and times out at its second."""

import os
import sys
import time
from pathlib import Path

import torch.distributed as dist

from tests.support import nccl, quadratic

dist.init_process_group("strict")
rank, restarts = dist.get_rank(), int(os.environ["TORCHELASTIC_RESTART_COUNT"])
x, opt = quadratic.make(rank, sync_within=2)
try:
    with opt:
        for number in opt.steps(tol=1e-8):
            if number == 3 and restarts < 2:
                time.sleep(0 if rank else 300)  # As if it stood in a collective, which NCCL does not break off.
                nccl.time_out() if restarts else {}["the user's own"]
            quadratic.step(rank, x, opt)
finally:
    dist.destroy_process_group()
(Path(sys.argv[1]) / f"result-{rank}").write_text(" ".join(map(str, x.tolist())))
