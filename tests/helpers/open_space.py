"""A ball or a disk in a box with an absorbing layer, and the series of its scattering."""

import gmsh
import numpy as np
from meshes import COMM
from scipy.optimize import newton
from scipy.special import h2vp, hankel2, jv, jvp, spherical_jn, spherical_yn

import dolfinx_sparseinv as si


def open_box(
    path,
    dim,
    radii,
    depth,
    sizes,
    *,
    half=False,
    seed=1,
    order=2,
    core=np.inf,
    untangle=False,
    disc=False,
):
    """Around the origin: "body", a surface "probe", a box of "air" and the "layer".

    The radii are those of the first three, and the sizes those within the probe and far from it.
    At the origin the size is at most that of the ``core``. With ``disc``, a surface of that name
    halves the body.
    """
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ, outer = gmsh.model.occ, radii[2] + depth

        def box(r, floor=None):
            low = -r if floor is None else floor
            return dim, occ.addBox(
                -r, low, -r, 2 * r, r - low, 2 * r
            ) if dim == 3 else occ.addRectangle(-r, low, 0, 2 * r, r - low)

        balls = [
            (dim, occ.addSphere(0, 0, 0, r) if dim == 3 else occ.addDisk(0, 0, 0, r, r))
            for r in radii[:2]
        ]
        parts = [*balls, box(radii[2]), box(outer)]
        if half:
            parts = [occ.intersect([each], [box(2 * outer, 0.0)])[0][0] for each in parts]
        parts += [(2, occ.addDisk(0, 0, 0, radii[0], radii[0]))] if disc else []
        body, probed, air, everything, *sheets = (
            {tag for _, tag in each} for each in occ.fragment(parts[:1], parts[1:])[1]
        )
        occ.synchronize()
        for tags in sheets:
            gmsh.model.addPhysicalGroup(2, list(tags), name="disc")
        for name, tags in {"body": body, "air": air - body, "layer": everything - air}.items():
            gmsh.model.addPhysicalGroup(dim, list(tags), name=name)
        for name, tags in {"probe": probed, "skin": body}.items():
            sides = gmsh.model.getBoundary([(dim, tag) for tag in tags], oriented=False)
            curved = [
                tag for _, tag in sides if gmsh.model.getType(dim - 1, tag) not in ("Plane", "Line")
            ]
            gmsh.model.addPhysicalGroup(dim - 1, curved, name=name)
        gmsh.model.mesh.setSizeCallback(
            lambda _, __, x, y, z, ___: min(
                np.interp(r := np.linalg.norm([x, y, z]), [radii[1], radii[2] + depth / 6], sizes),
                core + r / 2,
            )
        )
        options = {
            "ElementOrder": order,
            "MeshSizeExtendFromBoundary": 0,
            "HighOrderOptimize": int(untangle),
            "RandomSeed": seed,
            "MeshSizeFromCurvature": 10 * (order > 1),
        }
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.Barrier()
    return si.read_mesh(path, curved=True)


def sphere_efficiency(size, index):
    """Mie's, for ``size = k a``. A lossy index has a negative imaginary part."""
    n = np.arange(1, 16)

    def riccati(z, outgoing=False):
        value, slope = (
            spherical_jn(n, z, d) - (1j * spherical_yn(n, z, d) if outgoing else 0)
            for d in (False, True)
        )
        return z * value, value + z * slope

    (p, dp), (q, dq), (h, dh) = riccati(size), riccati(index * size), riccati(size, True)
    a, b = ((m * q * dp - p * dq) / (m * q * dh - h * dq) for m in (index, 1 / index))
    return 2 / size**2 * (2 * n + 1) @ (abs(a) ** 2 + abs(b) ** 2)


def cylinder_efficiency(size, index):
    """With E across the axis. An index of None is a perfect conductor."""
    n = np.arange(-15, 16)
    ratio = 0 if index is None else jvp(n, index * size) / (index * jv(n, index * size))
    terms = (jvp(n, size) - ratio * jv(n, size)) / (h2vp(n, size) - ratio * hankel2(n, size))
    return 2 / size * (abs(terms) ** 2).sum()


def mie_pole(guess, index, order, kind):
    """The complex ``k a`` of a resonance, for "TE" or "TM" in a sphere, or "disk".

    Fields vary as ``exp(i omega t)``, so a pole lies above the real axis.
    """

    def riccati(z, function):
        half = order + 0.5
        return function[1](half, z) / function[0](half, z) + 0.5 / z

    def mismatch(x):
        if kind == "disk":
            return jvp(order, index * x) / (index * jv(order, index * x)) - h2vp(
                order, x
            ) / hankel2(order, x)
        inside, outside = riccati(index * x, (jv, jvp)), riccati(x, (hankel2, h2vp))
        return inside * (index if kind == "TE" else 1 / index) - outside

    return newton(mismatch, complex(guess), tol=1e-13)
