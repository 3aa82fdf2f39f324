"""The job's place in data that all ranks can read: which cells are done, and who is to do the others.

Each rank works through its own lanes. Near the end of one it asks the rank with the most cells left, whose service
thread gives it half. Cells that nobody holds, such as a lost rank's, go to the lowest rank in the loop, and are asked
for in turn. A cell changes hands only by its holder's word, so none is done twice. A cell is done only once a step has
used it, so none is missed.
"""

import contextlib
import json
import math
import time
from collections.abc import Iterator
from typing import Any

from ...support.checks import has_shape
from ...transport import Topic, Transport
from .cells import Cells
from .deal import Deal

_LEDGER = Topic(
    "ledger",
    {
        "deal": str,
        "weight": int,  # It grows with the cells done when the deal was made or loaded. The heavier deal wins.
        "loop": int,  # The loop that this rank is in, or 0.
        "last_loop": int,
        "epoch": int,  # The last in which it has taken its lane.
        "done": [int],
        "holds": [int],
        "kept": [int],  # For its last step, after the loop.
        "offer": int,  # The most cells that it would give.
        "grain": int,
        "is_idle": bool,
        "asked": int,  # The id of its last request.
        "ask": [int],  # While that is open: whom it asks, its load, the multiple that it wants, and below which cell.
        "gifts": {str: [int]},  # By asker: the request's id, and then the edges.
    },
)
_NO_DEAL = Deal(rows=0, ranks=1, lane=1, multiple=1, seed=0)
_GRACE_SECONDS = 0.5  # For a live rank to begin the loop, before others take its lane.


class Ledger:
    """One rank's copy. The training thread calls the public methods.

    Attributes:
        grain: the cells in one of this rank's steps, or 0 until that is known.
        is_late: whether it has joined a running job, whose deal then prevails over any checkpoint's.
        shares: whether it gives cells of its own lanes away, and not only those that it has been given.
    """

    def __init__(self, rank: int) -> None:
        self._rank, self.deal, self.grain, self.shares = rank, _NO_DEAL, 0, True
        self._transport: Transport | None = None
        self.is_late = False
        self.done = self._own_done = self._todo = self._taken = self._kept = self._goal = Cells()
        self._weight = self._loop = self._last_loop = self._epoch = self._asked = self._received = 0
        self._batch_size, self._began_at, self._left_at_first, self._is_idle, self._error = 1, 0.0, 0, False, ""
        self._ask: list[int] = []
        self._gifts: dict[str, list[int]] = {}
        self._peers: dict[int, Any] = {}  # The posts of the live ranks that have this deal.
        self._seen: Any = None
        self._posted: dict[str, Any] = {}

    @property
    def epochs_done(self) -> float:
        return len(self.done) / self.deal.span

    @property
    def is_asking(self) -> bool:
        return bool(self._ask)

    def save(self) -> str:
        record = {"deal": self.deal.text, "done": self.done.edges}
        return json.dumps(record) if self.deal.rows else ""

    def restore(self, text: str) -> None:
        """What the other ranks have done since then stays done."""
        with self._locked():
            if text or not self._loop:
                self._take_deal(*(parse(text) if text else (_NO_DEAL, Cells())))

    def move_to(self, transport: Transport | None) -> None:
        self._transport, self._seen, self._posted, self._peers = transport, None, {}, {}
        self._ask, self._gifts, self._began_at = [], {}, time.monotonic()
        if transport is not None:
            self._asked = transport.incarnations()[self._rank] << 32
            transport.watch(self._tend)

    def fit(self, deal: Deal, cells_done: int) -> None:
        """Deal for a loader of these sizes. With no record, the first `cells_done` of each rank's count as done."""
        with self._locked():
            if not self.deal.rows:
                others = {} if self._transport is None else self._transport.posts(_LEDGER)
                self._take_deal(deal, Cells() if others else deal.until(*divmod(cells_done, deal.lane)))
            elif deal.sizes != self.deal.sizes:
                self._take_deal(*self.deal.deal_anew(self.done, deal))
            self._tend()

    def skip_to(self, epoch: int) -> None:
        """A framework has left the earlier epochs behind, whole or not."""
        with self._locked():
            self.done |= self.deal.until(epoch)

    def begin(self, loop: int, epoch: int, cells: int, batch_size: int, keep: int = 0) -> None:
        """Work until `cells` of each lane in `epoch`. The last `keep` of this rank's are for after the loop."""
        with self._locked():
            deal, self._batch_size, self._received = self.deal, batch_size, 0
            self._loop = self._last_loop = loop
            self._began_at, self._goal = time.monotonic(), deal.until(epoch, cells)
            self._left_at_first = len(self._goal - self.done)
            stop = epoch * deal.span + self._rank * deal.lane + cells
            self._kept = Cells.of([(stop - keep, stop)]) - self.done - self._held_by(self._peers)
            self._todo, self._epoch = Cells(), deal.whole_epochs(self.done)
            self._claim(range(self._epoch, self._epoch + 1))
            self._tend(has_changed=True)

    def end(self) -> None:
        with self._locked():
            self._loop, self._todo, self._ask = 0, self._kept, []
            self._post(urgent=True)

    def has_work(self) -> bool:
        if self._error:
            raise ValueError(self._error)
        with self._locked():
            while not self._todo and self._epoch < self._last_epoch:
                self._epoch += 1
                self._claim(range(self._epoch, self._epoch + 1))
            if self._is_idle != (is_idle := not self._todo):
                self._is_idle = is_idle
                self._tend(has_changed=True)
            return bool(self._todo)

    def is_spent(self) -> bool:
        """Whether all the work until the goal is done, but for what live ranks have kept."""
        with self._locked():
            kept = Cells.union([self._kept.edges, *(post["kept"] for post in self._peers.values())])
            return not self._goal - self.done - kept

    def share_done(self) -> float:
        """Return that of the cells that were left when the loop began."""
        return 1 - len(self._goal - self.done) / max(1, self._left_at_first)

    def take(self) -> tuple[Deal, range, Iterator[range]]:
        """Return the next batch's cells, and those likely to follow. A rank that has none borrows beyond the goal."""
        with self._locked():
            deal, cells, epoch = self.deal, self._todo, self._last_epoch
            while not cells:
                busy = self.done | self._taken | self._goal | self._held_by(self._peers)
                cells, epoch = deal.lanes(self._rank, range(epoch, epoch + 1)) - busy, epoch + 1
            batches = deal.batches(cells.below((cells.edges[0] // deal.span + 1) * deal.span), self._batch_size)
            taken = Cells([(batch := next(batches)).start, batch.stop])
            self._todo, self._taken = self._todo - taken, self._taken | taken
            if self._loop and not self._ask and self._ask_if_short():
                self._post(urgent=True)
        return deal, batch, batches

    def commit(self, *, urgent: bool = False) -> None:
        """Count the cells taken so far as done."""
        if self._taken or urgent:
            with self._locked():
                self.done, self._own_done = self.done | self._taken, self._own_done | self._taken
                self._kept, self._taken = self._kept - self._taken, Cells()
                self._post(urgent=urgent or not self._todo)

    @property
    def _last_epoch(self) -> int:
        return (max(self._goal.edges, default=1) - 1) // self.deal.span

    def _locked(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext() if self._transport is None else self._transport.locked()

    def _take_deal(self, deal: Deal, done: Cells, weight: int | None = None) -> None:
        self.deal, self.done, self._own_done = deal, done, done
        self._weight = (1 + len(done)) * (not self.is_late) if weight is None else weight
        self._seen, self._peers = None, {}
        self._todo, self._taken, self._ask, self._gifts = Cells(), Cells(), [], {}
        self._epoch, self._kept = deal.whole_epochs(done), self._kept - done
        if self._loop:
            self._claim(range(self._epoch, self._epoch + 1))

    def _claim(self, epochs: range) -> None:
        gifts = Cells.union(gift[1:] for post in self._peers.values() for gift in post["gifts"].values())
        own = self.deal.lanes(self._rank, epochs) & self._goal - gifts
        self._todo |= own - self.done - self._taken - self._kept - self._held_by(self._peers)

    def _held_by(self, peers: dict[int, Any]) -> Cells:
        return Cells.union(post[name] for post in peers.values() for name in ("holds", "kept"))

    def _tend(self, *, has_changed: bool = False) -> None:
        """Act on the other ranks' posts. The service thread calls this too."""
        if (transport := self._transport) is None or not self.deal.rows:
            return
        posts = {rank: post for rank, post in transport.posts(_LEDGER).items() if rank != self._rank}
        if self._seen is not None and posts.keys() - self._seen[2].keys():  # A rank's first post: it is about to begin.
            self._began_at = time.monotonic()
        is_early = time.monotonic() < self._began_at + _GRACE_SECONDS
        if self._seen == (seen := (transport.revision, is_early, posts)) and not has_changed:
            return
        self._follow_heavier_deal(posts)
        posts = {rank: post for rank, post in posts.items() if post["deal"] == self.deal.text}
        self.done |= Cells.union(post["done"] for post in posts.values())
        if self._seen is None or self._seen[0] != transport.revision:  # A rank's posts end with its restart.
            self._own_done = self.done
        self._seen, self._peers = seen, {rank: posts[rank] for rank in transport.live_posts(_LEDGER).keys() & posts}
        before = self._ask, self._gifts, len(self._todo - self.done)
        if self._loop:
            self._trade({rank: post for rank, post in self._peers.items() if post["loop"]}, is_early=is_early)
        self._post(urgent=has_changed or before != (self._ask, self._gifts, len(self._todo)))

    def _follow_heavier_deal(self, posts: dict[int, Any]) -> None:
        """Ranks differ if they have loaded checkpoints of different moments, or if some have none."""
        for rank, post in posts.items():
            with contextlib.suppress(ValueError, RecursionError):
                if post["deal"] == self.deal.text:
                    continue
                if (deal := Deal.parse(post["deal"])).sizes == self.deal.sizes:
                    if (post["weight"], post["deal"]) > (self._weight, self.deal.text):
                        self._take_deal(deal, Cells.union([post["done"]]), post["weight"])
                elif post["last_loop"] == self._loop > 0:
                    self._error = (
                        f"the ranks share one dataset, but rank {self._rank} has {self.deal.rows} rows and takes "
                        f"{self.deal.lane} an epoch, and rank {rank} has {deal.rows} and takes {deal.lane}. If each "
                        "rank's data is its own, leave out the DistributedSampler, or the framework's sharding"
                    )

    def _trade(self, inside: dict[int, Any], *, is_early: bool) -> None:
        front = min(self._last_epoch, max((post["epoch"] for post in inside.values()), default=0))
        self._claim(range(self._epoch + 1, front + 1))
        self._epoch = max(self._epoch, front)
        if self._ask:
            asked, *edges = (inside.get(self._ask[0]) or {"gifts": {}})["gifts"].get(str(self._rank)) or [0]
            if asked == self._asked:
                self._receive(Cells.union([edges]))
            self._ask = self._ask if asked != self._asked and self._ask[0] in inside else []
        # Only ranks that come and go ever hold the same cell. The lowest keeps it.
        self._todo -= self.done | self._held_by({rank: post for rank, post in inside.items() if rank < self._rank})
        coming = [rank for rank, post in self._peers.items() if is_early and post["last_loop"] == self._loop - 1]
        if self._rank < min([*inside, *coming], default=math.inf):
            self._receive(self._orphans(inside, is_early=is_early))
        for rank, post in inside.items():
            is_open = len(post["ask"]) == 4 and self._gifts.get(str(rank), [0])[0] != post["asked"]
            if is_open and post["ask"][0] == self._rank:
                self._gifts = {**self._gifts, str(rank): [post["asked"], *self._give(*post["ask"][1:]).edges]}
        if not self._ask:
            self._ask_if_short()

    def _receive(self, cells: Cells) -> None:
        cells = (cells & self._goal) - self.done - self._taken - self._todo
        self._todo, self._received = self._todo | cells, self._received + len(cells)

    def _orphans(self, inside: dict[int, Any], *, is_early: bool) -> Cells:
        assert self._transport is not None
        deal, held = self.deal, [self._kept.edges, self._held_by(self._peers).edges]
        for gifts in (self._gifts, *(post["gifts"] for post in self._peers.values())):
            for rank, post in inside.items():  # Gifts that are on their way.
                if (gift := gifts.get(str(rank))) and (post["asked"], not post["ask"]) < (gift[0], True):
                    held.append(gift[1:])
        for post in self._peers.values():
            if self._ask and (gift := post["gifts"].get(str(self._rank))) and gift[0] == self._asked:
                held.append(gift[1:])
        is_anyone_idle = self._is_idle or any(post["is_idle"] for post in inside.values())
        to_come = deal.whole_epochs(self.done) if is_early else self._epoch + is_anyone_idle
        for rank in self._transport.view.membership.active - {self._rank}:  # Lanes that they have yet to take.
            first = inside[rank]["epoch"] + 1 if rank in inside else to_come
            held.append(deal.lanes(rank, range(first, self._epoch + 1)).edges)
        return deal.until(self._epoch + 1) - Cells.union(held)

    def _ask_if_short(self) -> bool:
        """Ask a little ahead, so that the answer comes in time."""
        below = (min(self._todo.edges[:1] or [self._epoch * self.deal.span]) // self.deal.span + 1) * self.deal.span
        grain = self.grain or max([self._batch_size, *(post["grain"] for post in self._peers.values())])
        if (left := len(self._todo.below(below))) > 2 * grain:
            return False
        load = left + grain * (not self._is_idle)
        shares = {
            rank: _share(len(Cells.union([post["holds"]]).below(below)), post["offer"], load, grain)
            for rank, post in self._peers.items()
            if post["loop"]
        }
        if any(shares.values()):
            self._asked, self._ask = self._asked + 1, [max(shares, key=shares.__getitem__), load, grain, below]
        return bool(self._ask)

    def _give(self, load: int, grain: int, below: int) -> Cells:
        """Give whole batches from the back."""
        cells, runs = self._todo.below(below), []
        wanted = _share(len(cells) + len(self._taken), self._offer, load, max(1, grain))
        lanes = list(self.deal.batches(cells, self.deal.lane))
        for lane in reversed(lanes):
            starts = lane[:: self._batch_size]
            starts = starts[max(0, len(starts) - wanted // self._batch_size) :]
            runs.append((min(starts[:1], default=lane.stop), lane.stop))
            wanted -= len(starts) * self._batch_size
        gift = Cells.of(runs)
        self._todo, self._received = self._todo - gift, max(0, self._received - len(gift))
        return gift

    @property
    def _offer(self) -> int:
        return len(self._todo) if self.shares else min(self._received, len(self._todo))

    def _post(self, *, urgent: bool) -> None:
        if self._transport is None:
            return
        post = {
            "deal": self.deal.text,
            "weight": self._weight,
            "loop": self._loop,
            "last_loop": self._last_loop,
            "epoch": self._epoch,
            "done": (self._own_done | self.deal.until(self.deal.whole_epochs(self.done))).edges,
            "holds": (self._todo | self._taken).edges,
            "kept": self._kept.edges,
            "offer": self._offer,
            "grain": self.grain,
            "is_idle": self._is_idle,
            "asked": self._asked,
            "ask": self._ask,
            "gifts": self._gifts,
        }
        if urgent or post != self._posted:
            self._posted = post
            self._transport.post(_LEDGER, post, urgent=urgent)


def parse(text: str) -> tuple[Deal, Cells]:
    """Read what `Ledger.save` wrote, or raise ValueError."""
    if not has_shape(record := json.loads(text), {"deal": str, "done": [int]}):
        raise ValueError("the record of the rows done is damaged")
    return Deal.parse(record["deal"]), Cells.union([record["done"]])


def _share(held: int, offer: int, load: int, grain: int) -> int:
    """Return the cells that even out two ranks' loads, in whole steps. Ranks a step apart trade nothing."""
    return max(0, min((held - load) // 2, offer)) // grain * grain
