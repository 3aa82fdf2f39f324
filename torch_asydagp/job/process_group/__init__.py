"""Collectives that outlive a rank: a c10d process group on top of the numbered sync."""

from .group import LiveGroup, as_launched, live_world
from .record import SET_UP
from .world import MemberLostError, World

__all__ = ["SET_UP", "LiveGroup", "MemberLostError", "World", "as_launched", "live_world"]
