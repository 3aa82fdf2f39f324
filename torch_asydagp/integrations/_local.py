"""A framework saves rank 0's model, and loads that on all. Each rank's `local=` is with its optimizer's state."""

import contextlib
import functools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from ..model.local import IGNORED_BY_DDP, Local, named_tensors
from ._base import Ranks


@contextlib.contextmanager
def keeping_own(ranks: Ranks, models: Iterable[nn.Module]) -> Iterator[Local]:
    """Within the block, loading a state dict leaves alone what is this rank's own, unless it is rank 0."""
    models = list(models)
    local = Local(ranks.options.get("local"), models)
    own = local.tensors() if ranks.rank else set()
    with contextlib.ExitStack() as hooks:
        for module in {module for model in models if own for module in model.modules()}:
            hook = functools.partial(_keep, own, any(module is part for part in local.parts))
            hooks.enter_context(module.register_load_state_dict_pre_hook(hook))
        yield local


@contextlib.contextmanager
def hidden_from_ddp(ranks: Ranks, model: nn.Module) -> Iterator[None]:
    """Within the block, torch's broadcast of a model leaves out what is local."""
    own, before = Local(ranks.options.get("local"), [model]).tensors(), vars(model).get(IGNORED_BY_DDP)
    vars(model)[IGNORED_BY_DDP] = [name for name, each in named_tensors(model).items() if each in own]
    try:
        yield
    finally:
        del vars(model)[IGNORED_BY_DDP]
        vars(model).update({} if before is None else {IGNORED_BY_DDP: before})


def restore_own(ranks: Ranks, local: Local, states: Iterable[Mapping[str, Any]]) -> None:
    """For a load of the model alone, given this rank's optimizer states from the same checkpoint."""
    if not (ranks.rank and local.named()):
        return
    for saved in (state["asydagp"] for state in states if "asydagp" in state):
        if saved["rank"] == ranks.rank and "local" in saved and not local.misfit(saved["local"]):
            local.restore(saved["local"])
            return
    warnings.warn(
        f"the checkpoint lacks rank {ranks.rank}'s local tensors, which stay as they are. They are saved with the "
        "optimizer's state",
        RuntimeWarning,
        stacklevel=2,
    )


def _keep(own: set[Tensor], is_whole: bool, module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if is_whole:  # Rank 0's may have other layers.
        for key in [key for key in state if key.startswith(prefix)]:
            del state[key]
        state.update(module.state_dict(prefix=prefix))
    for name, tensor in named_tensors(module, recurse=False).items():
        if tensor in own and prefix + name in state:
            state[prefix + name] = tensor.detach()
