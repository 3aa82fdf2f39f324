"""A training script that ends in the way its argument names. Run by test_exits.py."""

import contextlib
import gc
import sys
import time

import torch.distributed as dist

from tests.support import quadratic

way = sys.argv[1]
dist.init_process_group("gloo")
rank = dist.get_rank()
x, opt = quadratic.make(rank)
with opt if way.endswith("in with") else contextlib.nullcontext():
    for number in opt.steps(10**9 if way.startswith("interrupt") else 100):
        quadratic.step(rank, x, opt)
        if number == 20:
            print("training", flush=True)
            if rank == 1 and way.startswith("exception"):
                raise KeyError("the user's own")
            if rank == 1 and way == "exit":
                sys.exit(7)

if way == "forget":
    for _ in opt.steps(tol=1e-8):
        quadratic.step(rank, x, opt)
    for _ in range(300 * rank):  # Rank 0 is gone for most of these.
        quadratic.step(rank, x, opt)
        time.sleep(0.005)
    print("ends at", *x.tolist())
elif way == "drop":
    with opt._manager.transport._mesh.lock:  # The collector may come while any lock is held that closing needs.
        opt.cycle = opt
        del opt
        time.sleep(0.5)
        gc.collect()
else:
    if way == "destroy":
        dist.destroy_process_group()
    print("lost", opt.finish().lost)
