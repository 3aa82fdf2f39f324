"""Several optimizers as one, such as Muon for the matrices and AdamW for the rest."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from torch.optim import Optimizer


class Together(Optimizer):
    """The parts keep their own groups, and share one `state`."""

    def __init__(self, parts: Sequence[Optimizer]) -> None:
        super().__init__([{"params": group["params"]} for part in parts for group in part.param_groups], {})
        self.parts, self.state = list(parts), defaultdict(dict)
        for part in parts:
            self._adopt(part)
            part.register_load_state_dict_post_hook(self._adopt)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        first = 0
        for part in self.parts:
            part.state = self.state
            part.param_groups = self.param_groups[first : (first := first + len(part.param_groups))]
            part.step()

    def _adopt(self, part: Optimizer) -> None:
        self.state.update(part.state)
        part.state = self.state
        self.param_groups = [group for each in self.parts for group in each.param_groups]


def parts_of(optimizer: Optimizer) -> list[Optimizer]:
    return optimizer.parts if isinstance(optimizer, Together) else [optimizer]


def held_by(optimizer: Optimizer) -> list[Optimizer]:
    """Return the optimizers that one such as SAM, Lookahead or Opacus's holds, and those that they hold."""
    values = vars(optimizer).values()
    members = (each for value in values for each in (value if isinstance(value, list | tuple) else [value]))
    held = [each for each in members if isinstance(each, Optimizer) and each is not optimizer]
    return [*held, *(each for one in held for each in vars(one).values() if isinstance(each, Optimizer))]
