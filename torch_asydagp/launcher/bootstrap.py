"""What a rank that may be restarted alone runs first. It then runs the script, as Python itself would."""

import functools
import gc
import inspect
import os
import runpy
import sys
from typing import Any

import torch.distributed as dist

# For `python -c`. It leaves no name behind. Collecting garbage while torch is imported would only delay a restart.
COMMAND = f"__import__('gc').disable(); __import__('importlib').import_module('{__name__}').main()"


def main() -> None:
    """The arguments are a script's path, or -m and a module, and then the script's own."""
    gc.freeze()
    gc.enable()
    make_groups_restartable()
    del sys.argv[0]
    if sys.argv[0] == "-m":
        sys.path[0] = os.getcwd()
        runpy._run_module_as_main(sys.argv.pop(1))  # type: ignore[attr-defined]
        return
    # Not runpy.run_path, which drops the script's globals before the handlers at exit have run.
    path, names = os.path.abspath(sys.argv[0]), vars(sys.modules["__main__"])
    sys.path[0], names["__file__"] = os.path.dirname(os.path.realpath(path)), path
    with open(path, "rb") as file:
        code = compile(file.read(), path, "exec")
    exec(code, names)


def make_groups_restartable() -> None:
    """Change how torch makes a process group, in two ways for which it has no switch.

    Given a `device_id`, NCCL connects all ranks at once, and one that comes late or alone would wait for ever. Without
    it, NCCL connects at the first collective, so the argument is dropped. And a group within this host gets new keys in
    the store whenever its ranks are restarted together, or it would read the addresses of their last start.
    """
    module: Any = dist.distributed_c10d
    make_group = module._new_process_group_helper

    @functools.wraps(make_group)
    def make_lazy_group(*arguments: Any, device_id: Any = None, **options: Any) -> Any:
        call = inspect.signature(make_group).bind(*arguments, **options)
        first, ranks = (
            int(os.environ["RANK"]) - int(os.environ["LOCAL_RANK"]),
            call.arguments.get("global_ranks_in_group"),
        )
        is_on_host = ranks and all(0 <= rank - first < int(os.environ["LOCAL_WORLD_SIZE"]) for rank in ranks)
        if is_on_host and (start := os.environ.get("ASYDAGP_GROUP_START")):
            call.arguments["store"] = dist.PrefixStore(start, call.arguments["store"])
        return make_group(*call.args, **call.kwargs)

    module._new_process_group_helper = make_lazy_group
