"""Before any link exists, the ranks find each other and compare their settings through the store.

A card's stage is "arriving" here, then "linking" and "running", and "done" if its job ended with ranks missing.
Only live cards count, so nothing that an earlier attempt left behind does.
"""

import contextlib
import hashlib
import json
import os
import secrets
import time
import warnings
from collections import Counter
from collections.abc import Callable, Set
from typing import Any, TypeVar

import torch.distributed as dist

from ..support.checks import has_shape, name_ranks
from .links.board import KEYLESS, Board, Card, Trace, outcome_of, root_of
from .links.keys import HOW_TO_MAKE_A_SECRET, SECRET, Key, key_of, secret
from .links.wire import make_device
from .membership.grouping import Grouping

PROTOCOL = 14
_LINGER_SECONDS = _STRAY_SECONDS = 5.0
_GATHER_SECONDS = 1.0  # With min_ranks: for ranks that start together.
_Found = TypeVar("_Found")
_opened: Counter[tuple[str, int, int]] = Counter()
_born = [time.time()]
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _born.append(time.time()))


class Rendezvous:
    """One optimizer's corner of the store, or that for another `purpose`. It may go on with an earlier one's `key`.

    Attributes:
        grouping: which ranks act as one node. Set it before `compare`.
        incarnation: this rank's starts, from 1.
        founders: after `compare`, the ranks to start with.
        needed: the fewest of them that will do.
        is_running: whether the job was running already.
        seed: after `compare`, one that all ranks have. It is not torch's, which would give a rank's private noise away.
    """

    def __init__(
        self, group: dist.ProcessGroup, *, restarts_together: bool, purpose: str = "", key: Key | None = None
    ) -> None:
        self.rank, self.size, self._restarts_together = group.rank(), group.size(), restarts_together
        # Like collectives, optimizers are matched across ranks by the order in which they are made.
        _opened[place := (group.group_name + purpose, self.size, self.rank)] += 1
        self.store = dist.PrefixStore(f"torch_asydagp{purpose}", group.get_group_store())
        self.board = board = Board(self.rank, self.size, _opened[place], key)
        self.incarnation, starts = 1, board.name("starts", self.rank)
        if board.exchange is None:  # A key that is yet to be drawn has had no start.
            self.incarnation += int(board.key.get(self.store, starts) or 0)
            board.key.put(self.store, starts, str(self.incarnation))
        self.founders, self.needed, self.is_running = set(range(self.size)), self.size, False
        self.grouping, self.seed = Grouping.consecutive(self.size), secrets.randbits(32)
        self._others, self.global_ranks = self.founders - {self.rank}, list[int]()
        with contextlib.suppress(KeyError):  # A group that was made by hand has none.
            self.global_ranks = dist.get_process_group_ranks(group)
        self._started, self._stuck_since, self._has_warned = time.monotonic(), 0.0, False

    def expect(self, needed: int) -> None:
        """Raise unless it is safe to start with only `needed` ranks."""
        if needed < self.size and self.board.exchange is not None:
            raise ValueError(
                f"a job that takes late ranks needs {SECRET}, or anyone could take their place. {HOW_TO_MAKE_A_SECRET}"
            )

    def compare(self, settings: dict[str, str], proposal: list[float], needed: int) -> list[float]:
        """Wait for `needed` ranks, and return the lowest one's `proposal`. If their settings differ, all raise."""
        settings = {
            "the protocol version of torch_asydagp": str(PROTOCOL),
            "the job's --rdzv-id": os.environ.get("TORCHELASTIC_RUN_ID", "none"),
            "the world size": str(self.size),
            **settings,
        }
        text, board, self.needed = json.dumps(settings), self.board, needed
        if self.grouping:
            board.fields["groups"] = self.grouping.groups
        try:
            make_device()
            self._wait_for_key()
            board.key.put(self.store, board.name("settings", self.rank), text)
            board.fields.update(digest=hashlib.sha256(text.encode()).hexdigest(), proposal=proposal, seed=self.seed)
            cards = self._gather(settings)
        except (RuntimeError, ValueError) as error:
            self.fail(error)
            raise
        ahead = {rank: card for rank, card in cards.items() if card["stage"] != "arriving"}
        self.is_running = any(card["stage"] == "running" for card in ahead.values())
        if self.is_running or needed < self.size:
            self.founders = set(self.grouping.with_mates({self.rank, *(() if self.is_running else cards)}))
        choices = ahead or {**cards, self.rank: board.fields}
        self.seed = choices[min(choices)]["seed"]
        board.fields.update(stage="linking", proposal=choices[min(choices)]["proposal"], seed=self.seed)
        return board.fields["proposal"]

    def wait_for(self, find: Callable[[dict[int, Card]], _Found | None], ranks: Set[int]) -> _Found:
        """Before `compare`: post this rank's card until it can `find` something on those of `ranks`."""
        self._wait_for_key()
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
        told = f"rank {self.rank} could not make its AsyDAGP. {type(error).__name__}"
        board, when = self.board, {"time": time.time(), "attempt": _attempt()}
        board.fields.setdefault("error", f"{told}: {error}")
        board.fields.update(when, stage="arriving")
        deadline, self._started = time.monotonic() + _LINGER_SECONDS, time.monotonic()
        with contextlib.suppress(RuntimeError):  # The store's host has left, having seen that all know.
            while time.monotonic() < deadline:
                cards = self._look()
                is_known = len(cards) == len(self._others) and all("error" in card for card in cards.values())
                if is_known or any(card["stage"] == "running" for card in cards.values()):
                    break
            if board.exchange is not None:  # The cause may name what is private.
                board.exchange.fields.update(when, error=f"{told}: see that rank's own output")
                board.post(self.store)

    def check_errors(self) -> None:
        """Raise if another rank has failed to start."""
        self._check_errors(self._current(self.board.read(self.store, self._others)))

    def _wait_for_key(self) -> None:
        patience, started = self.store.timeout.total_seconds(), time.monotonic()  # type: ignore[attr-defined]
        cards, self._started = dict[int, Card](), started
        while self.board.exchange is not None:
            self._check_errors(cards)
            if (waited := time.monotonic() - started) > _GATHER_SECONDS / 2:
                self._check_the_missing(cards)
            if waited > patience:
                absent = name_ranks(self._others - cards.keys() or self._others)
                raise RuntimeError(f"{absent} did not make an AsyDAGP within {patience:g} s")
            before, cards = len(cards), self._look()
            self._started = self._started if len(cards) == before else time.monotonic()  # Then look often again.
        self._stuck_since = 0.0

    def _gather(self, settings: dict[str, str]) -> dict[int, Card]:
        patience = self.store.timeout.total_seconds()  # type: ignore[attr-defined]
        self.board.post(self.store)
        self.board.read(self.store, self._others)  # No card is known to be live at a first look, which may be slow.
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
        is_whole = has_shape(card, {"proposal": [float], "seed": int})
        return is_whole and (card["digest"] != own["digest"] or len(card["proposal"]) == len(own["proposal"]))

    def _check_errors(self, cards: dict[int, Card]) -> None:
        for card in cards.values():
            if "error" in card:
                self.board.fields["error"] = card["error"]
                raise ValueError(card["error"])

    def _check_the_missing(self, cards: dict[int, Card]) -> bool:
        """Return whether the missing ranks seem never to come, and raise once that has lasted."""
        board, missing = self.board, self._others - cards.keys()
        traces = board.traces(self.store, missing)
        has_key = any(trace.stage != KEYLESS and trace.number >= board.number for trace in traces.values())
        if foreign := {rank: trace for rank, trace in traces.items() if trace.realm != board.realm}:
            cause = self._wrong_secret(foreign, cards)
        elif has_key and board.exchange is not None:
            cause = (
                f"rank {self.rank} cannot join: the job has started with another process in its place, and takes no "
                f"late or restarted rank without {SECRET}. {HOW_TO_MAKE_A_SECRET}"
            )
        elif not cards and any(trace.number > board.number for trace in traces.values()):
            cause = f"rank {self.rank} cannot rejoin: the others have finished this AsyDAGP and made their next"
        else:
            cause = self._ended(missing, is_alone=not cards)
        self._stuck_since = 0.0 if cause is None else self._stuck_since or time.monotonic()
        if cause is not None and time.monotonic() - self._stuck_since > _STRAY_SECONDS:
            raise RuntimeError(cause)
        return cause is not None

    def _wrong_secret(self, foreign: dict[int, Trace], cards: dict[int, Card]) -> str | None:
        """Only one side gives up, or a stranger could end a job that is starting. The other warns."""
        complaint = (
            f"{name_ranks(foreign)} came with another {SECRET} than rank {self.rank}, or with none, "
            "or with another release of torch_asydagp"
        )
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
        store, key = root_of(self.store), key_of(secret())
        found = {rank: key.get(store, outcome_of(self.global_ranks[rank])) for rank in ranks if self.global_ranks}
        return {rank: outcome for rank, outcome in found.items() if outcome not in ("", "running")}

    def _difference(self, own: dict[str, str], rank: int) -> str:
        other: Any = None
        with contextlib.suppress(ValueError, RecursionError):
            other = json.loads(self.board.key.get(self.store, self.board.name("settings", rank)))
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
