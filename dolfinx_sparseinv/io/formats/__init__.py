"""Readers of mesh files.

They run in a process of their own, as the top-level package ``formats``, so nothing here may
import from the packages above it. A damaged file can make a library crash, exit or loop for ever,
and a user's own Gmsh model must not be disturbed.

Whatever in a file could change the geometry or the tags is honoured, or refused by name.
"""
