"""The states of a rank."""

from enum import Enum, auto


class State(Enum):
    """A rank goes down this list, and back and forth between APART and AGREED. It may close from any state."""

    STARTING = auto()  # It is at the rendezvous, or linking up.
    REJOINED = auto()  # It holds a running job's model, which overrules whatever the script loads.
    READY = auto()  # It has taken no step.
    APART = auto()  # It has taken one since the last consensus.
    AGREED = auto()
    CLOSED = auto()
