"""Moves opaque tensors between ranks over gloo, and tracks who is there. It knows none of the mathematics.

These names are all that the rest of the package may use.
"""

from .agreement import Lead, Message
from .handshake import Meeting, outcome_key
from .interface import Held, Transport
from .links.faults import Faults
from .links.streams import Format
from .membership.patience import Patience
from .membership.roster import Phase
from .membership.view import View

__all__ = [
    "Faults",
    "Format",
    "Held",
    "Lead",
    "Meeting",
    "Message",
    "Patience",
    "Phase",
    "Transport",
    "View",
    "outcome_key",
]
