"""Cutting quadrangles, pyramids, prisms and hexahedra into simplices."""
