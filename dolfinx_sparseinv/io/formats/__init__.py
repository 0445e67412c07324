"""Readers of mesh files, by Gmsh and meshio.

They run in a process of their own, as the top-level package ``formats``, so nothing here may
import from the packages above it. A damaged file can make either library crash, exit or loop
for ever, and a user's own Gmsh model must not be disturbed.
"""
