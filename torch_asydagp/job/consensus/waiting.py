"""A rank that waits for a consensus: what it is to the others until they come too."""

import time
import warnings
from collections.abc import Callable, Mapping

from ...model.lockstep import Point
from ...model.stepper import Stepper
from ...support.checks import name_ranks
from ...transport import Message
from ..exchange import Exchange
from .averaging import Averaging
from .summary import Intent

_GRACE_STEPS = 5
_WORTH_SAYING_SECONDS, _WORTH_SAYING_SHARE = 2.0, 0.2


def agree(
    exchange: Exchange,
    stepper: Stepper,
    averaging: Averaging,
    check: Callable[[], None],
    *,
    has_stepped: bool,
    for_good: bool,
    may_retire: bool,
) -> Message:
    """Return the verdict. `check` is called while ranks have yet to come, and raises if they cannot."""
    transport = exchange.transport

    def on_idle() -> None:
        exchange.notices.report()
        if not transport.all_have_come():
            check()

    transport.come_to_agree(for_good=for_good)
    if for_good and not has_stepped:
        _relay(exchange, stepper, on_idle)
    elif for_good and may_retire and (matching := exchange.policy.matching) is not None and matching.is_dispensable:
        _retire_unless_all_finish(exchange)
    return transport.agree(averaging, on_idle)


def check_intents(intents: Mapping[int, Intent]) -> None:
    changed = [rank for rank, intent in intents.items() if intent == Intent.REGROUP]
    if changed and (others := [rank for rank, intent in intents.items() if intent in (Intent.STAY, Intent.FINISH)]):
        raise RuntimeError(
            f"{name_ranks(changed)} added or unfroze parameters, but {name_ranks(others)} went on without. "
            "Every rank must do so, between the same two loops"
        )


def point_out_idling(facts: Mapping[int, Mapping[str, float]]) -> None:
    """Say what sharing the work would have saved, given each rank's rate and how long it has stood idle."""
    least = min(each["idle"] for each in facts.values())
    rates = sum(each["rate"] for each in facts.values())
    saving = sum(each["rate"] * (each["idle"] - least) for each in facts.values()) / max(rates, 1e-9)
    seconds = max(each["seconds"] for each in facts.values())
    if seconds > saving > max(_WORTH_SAYING_SECONDS, _WORTH_SAYING_SHARE * seconds):
        warnings.warn(
            f"the quicker ranks stood idle while the slowest ended its loop. opt.batches(loader, epochs) shares "
            f"the work, and would have saved about {saving:.0f} of these {seconds:.0f} s",
            RuntimeWarning,
            stacklevel=6,
        )


def _all_are_finishing(exchange: Exchange) -> bool:
    exchange.notices.report()
    return exchange.transport.all_have_come()


def _retire_unless_all_finish(exchange: Exchange) -> None:
    """Holding the model in place wastes the others' remaining work. It pays only if they lack this rank's data."""
    deadline = time.monotonic() + _GRACE_STEPS * exchange.pacer.usual_step
    exchange.transport.wait_until(lambda: _all_are_finishing(exchange) or time.monotonic() > deadline)
    if not _all_are_finishing(exchange):
        exchange.transport.retire()


def _relay(exchange: Exchange, stepper: Stepper, on_idle: Callable[[], None]) -> None:
    """A rank that stops holds the model where it left it. One that never began must not."""

    def is_due() -> bool | None:
        on_idle()
        return exchange.transport.all_have_come() or exchange.has_news() or None

    while True:
        has_news = bool(exchange.transport.wait_for(is_due, stepper.lockstep.patience))
        exchange.follow()
        is_over, has_news = stepper.lockstep.share(Point.WAIT, _all_are_finishing(exchange), has_news).max(0)
        if is_over:
            return
        if has_news:
            stepper.adapt(*exchange.needs)
            with exchange.step(stepper.state, 0) as (heard, plan):
                stepper.relay(heard, plan.gains)
