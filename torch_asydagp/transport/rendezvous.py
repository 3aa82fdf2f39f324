"""Before any link exists, the ranks find each other and compare their settings through the store.

A card's stage is "arriving" here, then "linking" and "running", and "done" if its job ended with ranks missing.
Only live cards count, so nothing that an earlier attempt left behind does.
"""

import contextlib
import hashlib
import json
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Set
from typing import Any, TypeVar

import torch.distributed as dist

from ..support.checks import has_shape, name_ranks
from .links.board import Board, Card, Trace, outcome_key, root_of
from .links.wire import make_device
from .membership.grouping import Grouping

PROTOCOL = 13
_LINGER_SECONDS = _STRAY_SECONDS = 5.0
_GATHER_SECONDS = 1.0  # With min_ranks: for ranks that start together.
_Found = TypeVar("_Found")
_opened: Counter[tuple[str, int, int]] = Counter()
_born = [time.time()]
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _born.append(time.time()))


class Rendezvous:
    """One optimizer's corner of the store, or that for another `purpose`.

    Attributes:
        grouping: which ranks act as one node. Set it before `compare`.
        incarnation: this rank's starts, from 1.
        founders: after `compare`, the ranks to start with.
        needed: the fewest of them that will do.
        is_running: whether the job was running already.
    """

    def __init__(self, group: dist.ProcessGroup, *, restarts_together: bool, purpose: str = "") -> None:
        self.rank, self.size, self._restarts_together = group.rank(), group.size(), restarts_together
        # Like collectives, optimizers are matched across ranks by the order in which they are made.
        key = group.group_name + purpose, self.size, self.rank
        _opened[key] += 1
        self.store = dist.PrefixStore(f"torch_asydagp{purpose}", group.get_group_store())
        self.board = Board(self.rank, _opened[key])
        self.incarnation = self.store.add(self.board.key("starts", self.rank), 1)
        self.founders, self.needed, self.is_running = set(range(self.size)), self.size, False
        self.grouping = Grouping.consecutive(self.size)
        self._others, self.global_ranks = self.founders - {self.rank}, list[int]()
        with contextlib.suppress(KeyError):  # A group that was made by hand has none.
            self.global_ranks = dist.get_process_group_ranks(group)
        self._started, self._stuck_since, self._has_warned = time.monotonic(), 0.0, False

    def compare(self, settings: dict[str, str], proposal: list[float], needed: int) -> list[float]:
        """Wait for `needed` ranks, and return the lowest one's `proposal`. If their settings differ, all raise."""
        settings = {
            "the protocol version of torch_asydagp": str(PROTOCOL),
            "the world size": str(self.size),
            **settings,
        }
        text, board, self.needed = json.dumps(settings), self.board, needed
        self.store.set(board.key("settings", self.rank), text)
        board.fields.update(digest=hashlib.sha256(text.encode()).hexdigest(), proposal=proposal)
        if self.grouping:
            board.fields["groups"] = self.grouping.groups
        try:
            make_device()
            cards = self._gather(settings)
        except (RuntimeError, ValueError) as error:
            self.fail(error)
            raise
        ahead = {rank: card for rank, card in cards.items() if card["stage"] != "arriving"}
        self.is_running = any(card["stage"] == "running" for card in ahead.values())
        if self.is_running or needed < self.size:
            self.founders = set(self.grouping.with_mates({self.rank, *(() if self.is_running else cards)}))
        choices = ahead or {**cards, self.rank: board.fields}
        board.fields.update(stage="linking", proposal=choices[min(choices)]["proposal"])
        return board.fields["proposal"]

    def wait_for(self, find: Callable[[dict[int, Card]], _Found | None], ranks: Set[int]) -> _Found:
        """Before `compare`: post this rank's card until it can `find` something on those of `ranks`."""
        patience, self._started = self.store.timeout.total_seconds(), time.monotonic()  # type: ignore[attr-defined]
        while True:
            cards = {rank: card for rank, card in self._look().items() if rank in ranks}
            self._check_errors(cards)
            if (found := find(cards)) is not None:
                return found
            missing = ranks - cards.keys() - {self.rank}
            if (waited := time.monotonic() - self._started) > patience:
                raise RuntimeError(f"{name_ranks(missing or ranks)} did not make an AsyDAGP within {patience:g} s")
            if waited > _GATHER_SECONDS and (ended := self._outcomes(set(missing))):
                raise RuntimeError(f"rank {self.rank} cannot start: {name_ranks(ended)} ended for good")

    def fail(self, error: Exception) -> None:
        """Stay until all have read the cause: this process may host the store, or its exit end the job."""
        told = f"rank {self.rank} could not make its AsyDAGP. {type(error).__name__}: {error}"
        self.board.fields.setdefault("error", told)
        self.board.fields.update(stage="arriving", time=time.time(), attempt=_attempt())
        deadline = time.monotonic() + _LINGER_SECONDS
        with contextlib.suppress(RuntimeError):  # The store's host has left, having seen that all know.
            while time.monotonic() < deadline:
                cards = self._look()
                is_known = len(cards) == len(self._others) and all("error" in card for card in cards.values())
                if is_known or any(card["stage"] == "running" for card in cards.values()):
                    return

    def check_errors(self) -> None:
        """Raise if another rank has failed to start."""
        self._check_errors(self._current(self.board.read(self.store, self._others)))

    def _gather(self, settings: dict[str, str]) -> dict[int, Card]:
        patience = self.store.timeout.total_seconds()  # type: ignore[attr-defined]
        self._started = time.monotonic()  # The set-up may have taken any time.
        while True:
            cards = {rank: card for rank, card in self._look().items() if card["digest"] or "error" in card}
            waited = time.monotonic() - self._started
            running = {rank: card for rank, card in cards.items() if card["stage"] == "running" and "error" not in card}
            # Another late comer's mistake is its own, and it takes a moment to see that the job is running.
            may_be_running = any(card["stage"] in ("linking", "running") for card in self.board.undecided().values())
            has_all = self.needed == self.size or len(cards) == len(self._others)
            if not (running or has_all or (waited > _GATHER_SECONDS and not may_be_running) or waited > patience):
                continue
            for rank, card in (running or cards).items():
                if card["digest"] and card["digest"] != self.board.fields["digest"]:
                    raise ValueError(self._difference(settings, rank))
            self._check_errors(running or cards)
            if running or len(cards) == len(self._others) or any(card["stage"] == "linking" for card in cards.values()):
                return running or cards
            is_stuck = waited > _GATHER_SECONDS / 2 and self._check_the_missing(cards)
            if len(cards) + 1 >= self.needed and not (is_stuck or may_be_running):
                return cards
            if waited > patience:
                raise RuntimeError(
                    f"{name_ranks(self._others - cards.keys())} did not make an AsyDAGP within {patience:g} s"
                )

    def _look(self) -> dict[int, Card]:
        self.board.post(self.store)
        time.sleep(min(0.2, 0.003 + (time.monotonic() - self._started) / 20))
        return self._current(self.board.read(self.store, self._others))

    def _current(self, cards: dict[int, Card]) -> dict[int, Card]:
        return {rank: card for rank, card in cards.items() if self._counts(rank, card)}

    def _counts(self, rank: int, card: Card) -> bool:
        """One without a digest is yet to find its group."""
        is_live, own = self.board.is_live(rank), self.board.fields
        if "error" in card:  # A rank that has failed does not stay, so it is enough to be younger than this process.
            is_whole = has_shape(card, {"error": str, "time": float, "attempt": str})
            return is_whole and (is_live or (card["time"] > _born[-1] and card["attempt"] == _attempt()))
        if not (is_live and card["stage"] in ("arriving", "linking", "running")):
            return False
        if not card["digest"]:
            return card["stage"] == "arriving"
        is_whole = has_shape(card, {"proposal": [float]})
        return is_whole and (card["digest"] != own["digest"] or len(card["proposal"]) == len(own["proposal"]))

    def _check_errors(self, cards: dict[int, Card]) -> None:
        for card in cards.values():
            if "error" in card:
                self.board.fields["error"] = card["error"]
                raise ValueError(card["error"])

    def _check_the_missing(self, cards: dict[int, Card]) -> bool:
        """Return whether the missing ranks seem never to come, and raise once that has lasted."""
        board, missing = self.board, self._others - cards.keys()
        strays = board.strays(self.store, missing)
        if foreign := {rank: trace for rank, trace in strays.items() if trace.realm != board.realm}:
            cause = self._wrong_secret(foreign, cards)
        elif not cards and any(trace.number > board.number for trace in strays.values()):
            cause = f"rank {self.rank} cannot rejoin: the others have finished this AsyDAGP and made their next"
        else:
            cause = self._ended(missing, is_alone=not cards)
        self._stuck_since = 0.0 if cause is None else self._stuck_since or time.monotonic()
        if cause is not None and time.monotonic() - self._stuck_since > _STRAY_SECONDS:
            raise RuntimeError(cause)
        return cause is not None

    def _wrong_secret(self, foreign: dict[int, Trace], cards: dict[int, Card]) -> str | None:
        """Only one side gives up, or a stranger could end a job that is starting. The other warns."""
        complaint = f"{name_ranks(foreign)} came with another ASYDAGP_SECRET than rank {self.rank}, or with none"
        is_outnumbered = (len(foreign), -min(foreign)) > (len(cards) + 1, -min([self.rank, *cards]))
        if is_outnumbered or any(trace.stage == "running" for trace in foreign.values()):
            return complaint
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"{complaint}. Waiting for a rank with the right one", RuntimeWarning, stacklevel=7)
        return None

    def _ended(self, missing: set[int], *, is_alone: bool) -> str | None:
        """Return the complaint if a launcher, or a card that they left, says that the missing ranks have ended."""
        outcomes, too_late = self._outcomes(missing), f"rank {self.rank} cannot rejoin: the job has finished"
        if is_alone and "done" in outcomes.values():
            return too_late
        if self.size - len(outcomes) < self.needed:
            return f"rank {self.rank} cannot start: {name_ranks(outcomes)} ended for good without making an AsyDAGP"
        if is_alone and not self._restarts_together:
            ended = (card for card in self.board.read(self.store, missing).values() if card["stage"] == "done")
            if any(has_shape(card, {"without": [int]}) and self.rank in card["without"] for card in ended):
                return too_late
        return None

    def _outcomes(self, ranks: set[int]) -> dict[int, str]:
        """Return those of these ranks that their launcher will not start again."""
        store = root_of(self.store)
        keys = {rank: outcome_key(self.global_ranks[rank]) for rank in ranks if self.global_ranks}
        found = {rank: store.get(key).decode(errors="replace") for rank, key in keys.items() if store.check([key])}
        return {rank: outcome for rank, outcome in found.items() if outcome != "running"}

    def _difference(self, own: dict[str, str], rank: int) -> str:
        other: Any = None
        with contextlib.suppress(ValueError, RecursionError):
            key = self.board.key("settings", rank)
            other = self.store.check([key]) and json.loads(self.store.get(key))
        return disagreement(self.rank, own, rank, other if has_shape(other, {str: str}) else own)


def disagreement(rank: int, settings: dict[str, str], other_rank: int, others: dict[str, str]) -> str:
    for name in {**settings, **others}:
        if settings.get(name) != others.get(name):
            return (
                f"the ranks disagree on {name}: rank {rank} has {settings.get(name, 'none')}, "
                f"but rank {other_rank} has {others.get(name, 'none')}"
            )
    return f"rank {rank} and rank {other_rank} disagree on their settings"


def _attempt() -> str:
    return os.environ.get("TORCHELASTIC_RESTART_COUNT", "")
