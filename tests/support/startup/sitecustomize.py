"""Python runs this first in each interpreter that the tests start.

Half of the time that it takes to import torch and exit goes into garbage collections, which pass again and again over
what the imports have made. So that is set aside, until somebody asks for a collection or looks at the heap, since the
program's own objects may be among it. A program that calls `gc.freeze()` after its imports keeps them aside for good.
"""

import gc
import os
import sys

_USUAL = {name: getattr(gc, name) for name in ("collect", "get_objects", "get_referrers", "freeze")}


def _set_aside_while_importing(phase, _, frame_of=sys._getframe, freeze=gc.freeze):
    """The defaults outlive this module's names."""
    frame = frame_of() if phase == "start" else None
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    if frame:
        freeze()


def _on_the_whole_heap(function):
    def call(*args, **options):
        gc.unfreeze()
        return function(*args, **options)

    return call


def _freeze_for_good():
    gc.callbacks.remove(_set_aside_while_importing)
    vars(gc).update(_USUAL)
    gc.freeze()


if not os.environ.get("TEST_COLLECTS_AS_USUAL"):
    gc.callbacks.append(_set_aside_while_importing)
    vars(gc).update({name: _on_the_whole_heap(usual) for name, usual in _USUAL.items()}, freeze=_freeze_for_good)
