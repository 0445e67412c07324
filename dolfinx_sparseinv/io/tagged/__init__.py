"""Distributed meshes whose cells and facets carry tags: building, checking and refining them."""
