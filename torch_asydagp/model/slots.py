"""The parameters as the kernels take them: a slot for each, and runs of slots that one pass treats alike."""

from collections.abc import Sequence

from torch import Tensor

from ..kernels.operands import Run, Slot, Terms
from .layout import Layout
from .wrapped import Wrapped


class Slots:
    """Gradients and stand-ins come and go, so the slots are made anew for each step.

    Attributes:
        held: the entries of which this rank holds any values, each after its place in the layout.
        has_views: whether a slot can lose its parameter, when an optimizer replaces that one's memory.
    """

    def __init__(self, layout: Layout, wrapped: Wrapped | None) -> None:
        self._layout, self._wrapped = layout, wrapped
        self.held = [(place, entry) for place, entry in enumerate(layout.entries) if entry.length]
        self.has_views = any(entry.values is not entry.param for entry in layout.entries)

    def current(self) -> list[Slot]:
        slots, stand_ins = [], {} if self._wrapped is None else self._wrapped.stand_ins
        for place, entry in self.held:
            param, values = entry.param, entry.values
            gradient = param.grad if (is_trained := param.requires_grad) else None
            if gradient is not None and values is not param:
                gradient = entry.part(gradient)
            target = entry.part(stand_ins[param]) if stand_ins and param in stand_ins else values
            slots.append(Slot(entry.where, values, gradient, target, is_trained, place))
        return slots

    def runs(self, slots: Sequence[Slot], terms: Sequence[Terms], clips: Sequence[Tensor | None] = ()) -> list[Run]:
        """Give the slots their groups' `terms`, with their own clips. One that is not stepped is never idle."""
        runs, last, own, unused = list[Run](), None, list[Slot](), self._wrapped.unused if self._wrapped else ()
        for slot in slots:
            group, clip = self._layout.entries[slot.place].group, clips[slot.place] if clips else None
            is_stepped = slot.is_trained and slot.place not in unused
            if (group, id(clip), is_stepped, slot.where.start) != last:
                is_usual, usual = is_stepped and clip is None, terms[group]
                runs.append(
                    Run(own := [], usual if is_usual else usual._replace(clip=clip, idle=usual.idle * is_stepped))
                )
            own.append(slot)
            last = group, id(clip), is_stepped, slot.where.stop
        return runs
