"""Moves opaque tensors between ranks over gloo, and tracks who is there. It knows none of the mathematics.

These names are all that the rest of the package may use.
"""

from .gossip import Topic
from .grouping import find_grouping, meet_mates
from .interface import Held, Transport
from .links.board import launcher_key, lost_key, outcome_key
from .links.faults import Faults
from .links.streams import Format
from .links.wire import can_connect_lazily
from .membership.grouping import Grouping
from .membership.patience import Patience
from .membership.roster import Phase
from .membership.view import View
from .rendezvous import Rendezvous
from .sync import Lead, Message, agree_in_one_process
from .virtual import VirtualLinks, VirtualRendezvous, VirtualTransport

__all__ = [
    "Faults",
    "Format",
    "Grouping",
    "Held",
    "Lead",
    "Message",
    "Patience",
    "Phase",
    "Rendezvous",
    "Topic",
    "Transport",
    "View",
    "VirtualLinks",
    "VirtualRendezvous",
    "VirtualTransport",
    "agree_in_one_process",
    "can_connect_lazily",
    "find_grouping",
    "launcher_key",
    "lost_key",
    "meet_mates",
    "outcome_key",
]
