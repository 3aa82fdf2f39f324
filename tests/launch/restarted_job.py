"""A script whose last rank fails as often as its argument says, in the second of its two optimizers."""

import os
import sys
import time
from pathlib import Path

import torch.distributed as dist

from tests.support import quadratic

folder, failures = Path(sys.argv[1]), int(sys.argv[2])
dist.init_process_group("gloo")
rank, world = dist.get_rank(), dist.get_world_size()
if "--two" in sys.argv:
    quadratic.make(rank)[1].finish()
is_partitioned = "--partitioned" in sys.argv  # Then it gives up on a rank soon, and ends only when all are back.
x, opt = quadratic.make(rank, **{"lost_after": 2} if is_partitioned else {})
(folder / f"started-{world}-{rank}-{os.getpid()}").touch()
for number in range(10**9):
    quadratic.step(rank, x, opt)
    time.sleep(0.002 if number < 50 else 0.05)  # Leave the cores to the ranks that are awaited.
    if number == 50 and rank == world - 1 and len(list(folder.glob("failed-*"))) < failures:
        time.sleep(0.5)  # The others are in finish() by now.
        (folder / f"failed-{os.getpid()}").touch()
        raise KeyError("the user's own")
    if number >= 50 and not ((folder / "hold").exists() or (is_partitioned and opt.stats()["live_ranks"] < world)):
        break
summary = opt.finish() if failures and "--then-solve" not in sys.argv else quadratic.solve(rank, x, opt, tol=1e-8)
(folder / f"result-{rank}-{os.getpid()}").write_text(" ".join(map(str, [len(summary.ranks), *x.tolist()])))
