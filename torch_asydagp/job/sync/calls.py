"""Counting the script's own collectives, from the sequence numbers that torch keeps for each process group."""

import contextlib
import json
from collections.abc import Mapping, Sequence, Set
from typing import Any

import torch
import torch.distributed as dist

from ..process_group import LiveGroup

Counts = Mapping[str, Sequence[int]]  # By group: the turns in which it was called, and the calls.
CONSENSUS = "consensus"  # It is counted like a group.


class Calls:
    """Those since `restart`. A call counts from the moment that it is made. Hold the transport's lock.

    gloo counts sends and receives too, and some calls count for more on one rank than on another. So only the turns in
    which a group was called are sure to be alike on all of its ranks.

    Args:
        nodes: the node of each of the job's ranks, as torch.distributed numbers them.
    """

    def __init__(self, nodes: Mapping[int, int]) -> None:
        self._nodes, self._consensuses = nodes, 0
        self._numbers = self._read()
        self.counts: Counts = {}
        self._in_this_turn: set[str] = set()

    @property
    def total(self) -> int:
        return sum(turns for turns, _ in self.counts.values())

    def ever(self) -> int:
        """Return all the calls that the script has made, whatever has been restarted."""
        return sum(number for name, number in self._read().items() if name != CONSENSUS)

    def restart(self, counts: Counts | None = None) -> None:
        self._numbers, self._in_this_turn = self._read(), set()
        self.counts = dict(counts or {})

    def count_consensus(self) -> None:
        self._consensuses += 1

    def refresh(self, *, ends_turn: bool = False) -> bool:
        """Return whether there have been new calls."""
        before, self._numbers = self._numbers, self._read()
        new = {name: calls for name, number in self._numbers.items() if (calls := number - before.get(name, 0)) > 0}
        for name, calls in new.items():
            turns, earlier = self._of(name)
            self.counts = {**self.counts, name: [turns + (name not in self._in_this_turn), earlier + calls]}
        self._in_this_turn = set() if ends_turn else self._in_this_turn | new.keys()
        return bool(new)

    def leads(self, theirs: Counts) -> list[tuple[int, int]]:
        """Return by how many turns and calls another rank is ahead, in each group that this one is in too."""
        shared = ((each, self._of(name)) for name, each in theirs.items() if name in self._numbers and len(each) == 2)
        return [(turns - own[0], calls - own[1]) for (turns, calls), own in shared]

    def unfinished(self) -> dict[str, int]:
        """Return the sequence number of the call that has yet to end, for each group of all ranks that has one."""
        groups = {name: group for name, (group, ranks) in self._groups().items() if ranks >= self._nodes.keys()}
        found = {
            name: group.calls for name, group in groups.items() if isinstance(group, LiveGroup) and group.is_waiting
        }
        c10d: Any = torch._C._distributed_c10d
        with contextlib.suppress(AttributeError, KeyError):  # gloo's flight recorder is missing, or switched off.
            states = json.loads(c10d._dump_fr_trace_json(False, True))["pg_status"].values()
            if any(each["last_enqueued_collective"] != each["last_completed_collective"] for each in states):
                for entry in json.loads(c10d._dump_fr_trace_json(True, True))["entries"]:  # This takes milliseconds.
                    if not entry["retired"] and (name := entry["process_group"][0]) in groups:
                        found[name] = entry["op_id"]
        return found

    def has_yet_to_make(self, unfinished: Mapping[str, int]) -> bool:
        return any(number > self._numbers.get(name, number) for name, number in unfinished.items())

    def _of(self, name: str) -> Sequence[int]:
        return self.counts.get(name, (0, 0))

    def _groups(self) -> dict[str, tuple[Any, Set[int]]]:
        """Those within one node hold nobody up."""
        listed = list(dist.distributed_c10d._world.pg_group_ranks.items()) if self._nodes else []
        return {
            "live" if isinstance(group, LiveGroup) else group.group_name: (group, ranks.keys())
            for group, ranks in listed
            if isinstance(group, dist.ProcessGroup) and len({self._nodes.get(rank) for rank in ranks} - {None}) > 1
        }

    def _read(self) -> dict[str, int]:
        numbers = {CONSENSUS: self._consensuses}
        for name, (group, _) in self._groups().items():
            numbers[name] = group.calls if isinstance(group, LiveGroup) else _sequence_number(group)
        return numbers


def _sequence_number(group: Any) -> int:
    numbers = {}
    for device in group._device_types:
        with contextlib.suppress(RuntimeError):  # This backend keeps no count.
            backend = group._get_backend(device)
            numbers[type(backend)] = backend._get_sequence_number_for_group()
    return sum(numbers.values())
