# What `make` installs where it finds no DOLFINx. pip then adds the package and its tools.
name: dolfinx_sparseinv
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  # BLIS, which the solver may pick, takes tens of microseconds for a 3x3 system.
  - libblas=*=*openblas
  - numba
  - scipy
  - h5py
  - matplotlib-base
  - python-gmsh
  # Gmsh's geometry kernel, in the build that brings neither VTK nor Qt.
  - occt=*=novtk*
