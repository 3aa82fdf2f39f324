"""The command line: torchrun's flags, read into one host's plan."""

import argparse
import os
import sys

from torch.distributed.elastic.multiprocessing import Std
from torch.distributed.elastic.rendezvous.utils import parse_rendezvous_endpoint
from torch.distributed.run import determine_local_world_size, get_args_parser

from ..transport import HOW_TO_MAKE_A_SECRET, SECRET, secret
from . import bootstrap
from .host import Plan, outlives_ranks, run

_DESCRIPTION = (
    "Run a training script on each rank, as torchrun does, but restart only the rank that fails, with its "
    "sync_within group. With --nnodes MIN:MAX, training starts once MIN hosts are there, and the others join later."
)
_HELP = {
    "max_restarts": "Restarts for each rank (default 3).",
    "node_rank": "This host's place, from 0. By default it takes a free one.",
    "master_addr": "The host of the store; --rdzv-endpoint says the same.",
    "master_port": "The store's port (default 29500, or any free one on a single host).",
    "local_addr": "This host's address, if it is not the one that leads to the store.",
}
_APPLICABLE = {
    *("help", "nnodes", "nproc_per_node", "rdzv_backend", "rdzv_endpoint", "rdzv_id", "standalone", "monitor_interval"),
    *("module", "no_python", "log_dir", "redirects", "tee", "training_script", "training_script_args", *_HELP),
}


def main(arguments: list[str] | None = None) -> None:
    parser, inapplicable = _parser()
    args = parser.parse_args(arguments)
    try:
        for name, action in inapplicable.items():
            if getattr(args, name, action.default) not in (action.default, str(action.default)):
                raise ValueError(f"{action.option_strings[0]} is one of torchrun's flags that do not apply here")
        plan = _plan(args)
    except ValueError as error:
        parser.error(str(error))
    try:
        sys.exit(run(plan))
    except (RuntimeError, OSError) as error:
        sys.exit(f"asydagp-run: {error}")


def _parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.Action]]:
    """Also return those of torchrun's flags that do not apply."""
    parser, inapplicable = get_args_parser(), {}
    parser.prog, parser.description = "asydagp-run", _DESCRIPTION
    for action in parser._actions:
        action.help = _HELP.get(action.dest, action.help)
        if action.dest not in _APPLICABLE:
            action.help, inapplicable[action.dest] = argparse.SUPPRESS, action
        elif action.dest in _HELP and f"PET_{action.dest.upper()}" not in os.environ:
            action.default = 3 if action.dest == "max_restarts" else None
        elif action.dest == "training_script":
            action.nargs, action.required = "?", False
    parser.add_argument(
        "--store",
        choices=["auto", "only", "external"],
        default="auto",
        help="auto: the launcher on the store's host holds it. only: hold it and run nothing, so that any host "
        "may be lost. external: such a launcher holds it.",
    )
    parser.add_argument(
        "--fail-together", action="store_true", help="When a rank fails for good, end this host's others too."
    )
    return parser, inapplicable


def _plan(args: argparse.Namespace) -> Plan:
    least, colon, most = args.nnodes.partition(":")
    most = most if colon else least
    if not (least.isdigit() and most.isdigit() and 1 <= int(least) <= int(most)):
        raise ValueError(f"--nnodes must be N or MIN:MAX, with 1 <= MIN <= MAX; got {args.nnodes}")
    ranks = [determine_local_world_size(each) for each in args.nproc_per_node.split(",")]
    if min(ranks) < 1:
        raise ValueError(f"--nproc-per-node must be at least 1, got {min(ranks)}")
    if len(ranks) > 1 and not (len(ranks) == int(least) == int(most) and args.node_rank is not None):
        raise ValueError("--nproc-per-node with a number for each host needs that many --nnodes, and --node-rank")
    if args.node_rank is not None and not 0 <= args.node_rank < int(most):
        raise ValueError(f"--node-rank must be from 0 to {int(most) - 1}, got {args.node_rank}")
    if args.max_restarts < 0 or not args.monitor_interval > 0:
        raise ValueError("--max-restarts must not be negative, and --monitor-interval must be positive")
    if args.rdzv_backend not in ("static", "c10d"):
        raise ValueError(f"--rdzv-backend={args.rdzv_backend} does not apply: asydagp-run holds a store of its own")
    if args.standalone and int(most) > 1:
        raise ValueError("--standalone is for one host; leave it out with --nnodes")
    address, port = _endpoint(args, is_alone=int(most) == 1 and args.store == "auto")
    if int(most) > 1 and args.store != "only" and (args.max_restarts or int(least) < int(most)) and not secret():
        raise ValueError(
            f"a job that takes late or restarted ranks from other hosts needs {SECRET}, or anyone could take their "
            f"place. {HOW_TO_MAKE_A_SECRET}"
        )
    logs = args.log_dir, Std.from_str(args.redirects), Std.from_str(args.tee)
    return Plan(
        _program(args),
        (int(least), int(most)),
        ranks * (int(most) // len(ranks)),
        args.node_rank,
        address,
        port,
        args.local_addr,
        args.rdzv_id,
        args.store,
        args.max_restarts,
        args.fail_together,
        args.monitor_interval,
        logs,
    )


def _endpoint(args: argparse.Namespace, *, is_alone: bool) -> tuple[str, int]:
    address, port = args.master_addr, args.master_port
    if args.rdzv_endpoint:
        address, port = parse_rendezvous_endpoint(args.rdzv_endpoint, 29400)
    if address is None and not (is_alone or args.store == "only"):
        raise ValueError("give the address of the store's host, with --master-addr or --rdzv-endpoint")
    port = (0 if is_alone else 29500) if port is None else port
    if not (0 if is_alone or args.store == "only" else 1) <= port < 1 << 16:
        raise ValueError(f"the store's port must be from 1 to 65535, got {port}")
    return (address or "127.0.0.1").strip("[]"), port


def _program(args: argparse.Namespace) -> list[str]:
    if (args.store == "only") != (args.training_script is None):
        raise ValueError("--store only runs no script" if args.training_script else "give the script to run")
    if args.training_script is None:
        return []
    if args.no_python and args.module:
        raise ValueError("--no-python and --module exclude each other")
    if not (args.no_python or args.module or os.path.exists(args.training_script)):
        raise ValueError(f"there is no script {args.training_script}")
    is_source = args.module or os.path.isfile(args.training_script)
    may_come_alone = is_source and outlives_ranks(args.max_restarts, fails_together=args.fail_together)
    options = ["-u", *(["-c", bootstrap.COMMAND] if may_come_alone else []), *["-m"] * args.module]
    python = [] if args.no_python else [os.environ.get("PYTHON_EXEC", sys.executable), *options]
    return [*python, args.training_script, *args.training_script_args]
