"""The methods that race to the flagship's solution, behind one interface."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_asydagp import AsyDAGP

MakeOptimizer = Callable[[Iterable[Tensor]], torch.optim.Optimizer]
LOCAL_STEPS = 4


class Contender:
    """`train(loss)` takes one step; `loss` is given the module to call."""

    def __init__(self, module: nn.Module, optimizer: Any) -> None:
        self.module, self.optimizer = module, optimizer

    def train(self, loss: Callable[[nn.Module], Tensor]) -> None:
        self.optimizer.zero_grad()
        loss(self.module).backward()
        self.optimizer.step()


class Ours(Contender):
    def __init__(
        self,
        model: nn.Module,
        make_optimizer: MakeOptimizer,
        sets: Sequence[Any] = (),
        wraps: bool = False,
        **options: Any,
    ) -> None:
        inner, options["constraint"] = make_optimizer(model.parameters()), sets[dist.get_rank()] if sets else None
        if isinstance(inner, torch.optim.SGD) and not (wraps or inner.defaults["momentum"]):
            super().__init__(model, AsyDAGP(model.parameters(), inner.defaults["lr"], **options))
        else:
            super().__init__(model, AsyDAGP(inner, **options))


class DDP(Contender):
    """Every rank knows all `sets`, and projects onto them by one sweep of Dykstra's method, resumed at each step."""

    def __init__(self, model: nn.Module, make_optimizer: MakeOptimizer, sets: Sequence[Any] = ()) -> None:
        wrapped = DistributedDataParallel(model, gradient_as_bucket_view=True)
        super().__init__(wrapped, make_optimizer(model.parameters()))
        self._corrections = [(member, torch.zeros_like(next(model.parameters()))) for member in sets]

    def train(self, loss: Callable[[nn.Module], Tensor]) -> None:
        super().train(loss)
        if self._corrections:
            weights = next(self.module.parameters()).data
            weights -= sum(correction for _, correction in self._corrections)
            for member, correction in self._corrections:
                correction += weights
                correction -= weights.copy_(member.project(correction))


class PostLocalSGD(DDP):
    """All-reduces gradients for `warm_up` steps, then steps locally and averages every LOCAL_STEPS."""

    def __init__(self, model: nn.Module, make_optimizer: MakeOptimizer, warm_up: int = 20) -> None:
        from torch.distributed.algorithms.ddp_comm_hooks import post_localSGD_hook as hooks
        from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
        from torch.distributed.optim import PostLocalSGDOptimizer

        super().__init__(model, make_optimizer)
        alone, _ = dist.new_subgroups(1)
        state = hooks.PostLocalSGDState(None, alone, warm_up, post_local_gradient_allreduce=False)
        self.module.register_comm_hook(state, hooks.post_localSGD_hook)
        self.optimizer = PostLocalSGDOptimizer(self.optimizer, PeriodicModelAverager(LOCAL_STEPS, warm_up))


class DecentDP(Contender):
    """The decent-dp package on its default, complete graph. It steps inside backward."""

    def __init__(self, model: nn.Module, make_optimizer: MakeOptimizer) -> None:
        from decent_dp.ddp import DecentralizedDataParallel
        from loguru import logger

        logger.disable("decent_dp")
        super().__init__(DecentralizedDataParallel(model, lambda named: make_optimizer(p for _, p in named)), None)

    def train(self, loss: Callable[[nn.Module], Tensor]) -> None:
        loss(self.module).backward()


CONTENDERS = {"AsyDAGP": Ours, "DDP": DDP, "post-local SGD": PostLocalSGD, "decent-dp": DecentDP}
