"""The methods that a `Simulation` can run."""

from .appg import APPG
from .asy_dagp import AsyDAGP
from .asy_spa import AsySPA
from .base import Method
from .dagp import DAGP
from .pg_extra import AsyPGExtra

__all__ = ["APPG", "DAGP", "AsyDAGP", "AsyPGExtra", "AsySPA", "Method"]
