"""What the server that ranks fork from does once, so that no rank has to."""

import gc

import cloudpickle  # noqa: F401
import psutil  # noqa: F401
import pytest  # noqa: F401
import torch._dynamo
import torch.distributed.checkpoint.state_dict
import torch.distributed.fsdp
import torch.utils.tensorboard  # noqa: F401

from torch_asydagp import Topology
from torch_asydagp.method.tuning import choose_gains, choose_theta

for size in range(2, 5):
    for topology in {Topology.ring(size), Topology.exponential(size)}:
        choose_theta(topology, choose_gains(topology), wraps=False)
        choose_theta(topology, choose_gains(topology), wraps=True)
gc.freeze()  # Collections and searches of the heap then leave all of that out.
