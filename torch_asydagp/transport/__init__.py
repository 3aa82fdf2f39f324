"""Moves opaque tensors between ranks over gloo, and tracks who is there. It knows none of the mathematics.

These names are all that the rest of the package may use.
"""

from .gossip import Topic
from .grouping import find_grouping, meet_mates
from .interface import Held, Transport
from .links.board import LOST, outcome_of
from .links.faults import Faults
from .links.keys import HOW_TO_MAKE_A_SECRET, SECRET, key_of, secret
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
    "HOW_TO_MAKE_A_SECRET",
    "LOST",
    "SECRET",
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
    "key_of",
    "meet_mates",
    "outcome_of",
    "secret",
]
