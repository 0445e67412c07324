"""How each reader's time and memory grow, beside DOLFINx's building of the same mesh."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import in_child, print_table

FILES = """
    binary.msh raw.vtu zlib.vtu binary.vtk hdf5.xdmf exodus.exo gmsh.med medit.meshb
    text.msh text.vtu text.vtk pieces.pvtu mixed.xdmf medit.mesh netgen.vol abaqus.inp small.bdf
    gmsh.unv version4.mphtxt from_one.ele mfem.mesh dolfin.xml
""".split()  # noqa: SIM905

#: Divisions of the cube: 105,456 and 1,053,696 cells.
SIZES = (26, 56)


def main(names):
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
    import writers

    meshes, rows = [writers.random_box(0, n, shuffled=False) for n in SIZES], []
    for name in names:
        figures = []
        for mesh in meshes:
            with tempfile.TemporaryDirectory() as folder:
                writers.WRITERS[name](Path(folder, name), mesh)
                figures.append(in_child(1, "reading", Path(folder, name)))
        small, large = figures
        memory = sum(large[2:]) / sum(small[2:])
        rows.append(
            [name, large[0], large[0] / large[1], large[0] / small[0], sum(large[2:]) / 1e9, memory]
        )
        print(" ", *np.round(rows[-1][1:], 2), name, flush=True)
    print_table(["File", "Seconds", "Over DOLFINx's", "Growth", "Peak GB", "Growth"], rows)


if __name__ == "__main__":
    main(sys.argv[1:] or FILES)
