"""Where each rank is in the script, and waiting for the others there."""

from .barrier import Admission, Sync
from .stalls import Stalls

__all__ = ["Admission", "Stalls", "Sync"]
