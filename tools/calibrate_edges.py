"""Find the factors of the edge correction: ``python calibrate_edges.py [ANGLE ...]``.

The lowest TE and TM modes of a cylinder's sector are known exactly. The first has a singular E at
the axis, and the second a singular B. Each factor is the one that makes the mean error zero on
several Gmsh meshes, both uniform and graded.
"""

import sys
import tempfile
from pathlib import Path
from unittest import mock

import dolfinx
import gmsh
import numpy as np
from scipy import optimize, special

import dolfinx_sparseinv as si
from dolfinx_sparseinv.maxwell.operator import edge_correction

HEIGHT = 0.7

#: The size of the cells at the axis, and its growth with the distance.
GRADINGS = [(size, growth) for size in (0.09, 0.11, 0.13, 0.16) for growth in (0.0, 0.3, 0.5)]


def sector(dim, degrees, size, growth):
    """Return a sector of the unit cylinder or disc, whose first wall is in the plane y = 0."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    body = occ.addCylinder(0, 0, 0, 0, 0, HEIGHT, 1, angle=np.radians(degrees))
    if degrees == 360:
        sheet = [(2, occ.addRectangle(0, 0, 0, 1, HEIGHT))]
        occ.rotate(sheet, 0, 0, 0, 1, 0, 0, np.pi / 2)
        occ.fragment([(3, body)], sheet)
    occ.synchronize()
    if dim == 2:
        floor = gmsh.model.getEntitiesInBoundingBox(-2, -2, -0.1, 2, 2, 0.1, 2)
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in floor])
    gmsh.model.mesh.setSizeCallback(
        lambda dim, tag, x, y, z, _: min(size + growth * np.hypot(x, y), 0.22)
    )
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.model.mesh.generate(dim)
    with tempfile.TemporaryDirectory() as folder:
        gmsh.write(str(path := Path(folder) / "sector.msh"))
        gmsh.finalize()
        return si.read_mesh(path, curved=True)


def error(data, angle, field, factor):
    """Return that of the lowest mode. Above a whole turn, the first wall is one of symmetry."""
    dim, order = data.mesh.topology.dim, 180 / angle
    first = dolfinx.mesh.locate_entities(
        data.mesh, dim - 1, lambda x: (abs(x[1]) < 1e-9) & (x[0] > -1e-9)
    )
    pec = (np.union1d if angle <= 360 else np.setdiff1d)(data.facets("boundary"), first)
    exact = optimize.brentq(lambda k: special.jv(order, k), 2.0, 4.0)
    if field == "E":
        exact = optimize.brentq(lambda k: special.jvp(order, k), 0.5, 2.5)
        if dim == 3:
            pec = np.setdiff1d(pec, np.concatenate([data.facets("zmin"), data.facets("zmax")]))
    table = [factor] * len(edge_correction._ANGLES)
    trial = {"_SHIFTS": {dim: (factor, factor)}, "_ELECTRIC": table, "_MAGNETIC": table}
    with mock.patch.multiple(edge_correction, **trial):
        return si.cavity_modes(data.mesh, 1, pec=pec, degree=2)[0][0] / exact - 1


if __name__ == "__main__":
    print(
        "dimension, angle, field, factor, and the root mean square of the error's part that stays"
    )
    for angle in list(map(float, sys.argv[1:])) or [*edge_correction._ANGLES[1:], 360]:
        for dim, fields in ((2, "E"), (3, "EB")):
            meshes = [sector(dim, angle if angle <= 360 else angle / 2, *each) for each in GRADINGS]
            for field in fields:
                factors = np.array([0, 0.5, 1]) * (angle - 180) / 1800
                errors = np.array([[error(m, angle, field, f) for m in meshes] for f in factors])
                parabolas = np.polyfit(factors, errors / errors[0], 2)
                best = min(np.roots(parabolas.mean(axis=1)).real, key=abs)
                left = np.sqrt(np.mean(np.polyval(parabolas, best) ** 2))
                print(f"{dim} {angle:.0f} {field} {best:.4f} {left:.2f}", flush=True)
