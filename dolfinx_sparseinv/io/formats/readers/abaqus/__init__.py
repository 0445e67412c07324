"""Abaqus and CalculiX input. Sets of elements, surfaces and sets of nodes are tags."""

from ...listing import Listing
from ...source import Source
from .groups import add_groups
from .model import assembled


def read(source: Source) -> Listing:
    """Read a flat deck, or an assembly of instances."""
    listing, scopes = assembled(source)
    if listing.dim >= 2:
        add_groups(listing, scopes)
    return listing
