"""The resonances of a cavity: windows in time filter a block of fields until modes are left."""

from .search import cavity_modes

__all__ = ["cavity_modes"]
