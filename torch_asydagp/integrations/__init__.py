"""AsyDAGP under Lightning, Accelerate and the Hugging Face Trainer. Each has a module of its own."""

from ..job.process_group import live_world as _live_world

__all__ = ["outlive_crashes"]


def outlive_crashes() -> None:
    """Under `asydagp-run`, have the default process group go on among the live ranks. Elsewhere this does nothing.

    The frameworks' classes call it when they are made. A script needs it only for collectives that come earlier.
    """
    _live_world()
