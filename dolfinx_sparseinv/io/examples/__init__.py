"""The Gmsh scripts of the manual's examples, and their meshes."""
