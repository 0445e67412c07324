"""Straight guides and lines along z, from Gmsh."""

import functools

import gmsh
import numpy as np
from meshes import COMM, boundary, build, plane
from scipy.special import ellipk
from structures import bricks

import dolfinx_sparseinv as si


@functools.cache
def _bricks(cuts, size):
    return bricks(cuts, size)


def brick_guide(cuts, size, partition="slabs", turn=None, comm=COMM):
    """A mesh that conforms to some planes; its two ends along the last axis, and its other walls.

    With ``turn``, a rotation matrix, the mesh is turned after its facets have been found.
    """
    mesh = build(*_bricks(tuple(map(tuple, cuts)), size), partition, comm)
    ends = [plane(mesh, len(cuts) - 1, cuts[-1][k]) for k in (0, -1)]
    walls = np.setdiff1d(boundary(mesh), np.concatenate(ends))
    if turn is not None:
        mesh.geometry.x[:] = mesh.geometry.x @ turn.T
    return mesh, ends, walls


def round_guide(path, radius, length, size, inner=0.0):
    """A tube, or a coaxial line, in curved cells; its ends, and its walls."""
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        tube = occ.addCylinder(0, 0, 0, 0, 0, length, radius)
        if inner:
            occ.cut([(3, tube)], [(3, occ.addCylinder(0, 0, 0, 0, 0, length, inner))])
        occ.synchronize()
        options = {"MeshSizeMax": size, "MeshSizeFromCurvature": 10, "HighOrderOptimize": 1}
        for name, value in (options | {"ElementOrder": 2}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.Barrier()
    data = si.read_mesh(path, COMM, curved=True)
    ends = [data.facets("zmin"), data.facets("zmax")]
    return data.mesh, ends, np.setdiff1d(data.facets("boundary"), np.concatenate(ends))


def strip(axis, position, across, low, high):
    """The marker of a sheet in one plane, between two values of another coordinate."""
    return lambda x: (
        np.isclose(x[axis], position) & (x[across] > low - 1e-9) & (x[across] < high + 1e-9)
    )


def propagation(frequencies, cutoff, permittivity=1.0):
    """Gamma, in units where light has speed 1. The cut-off is that of the empty guide."""
    return 2j * np.pi * np.sqrt(permittivity * frequencies**2 - cutoff**2 - 1e-30j)


def slab(outside, inside, ratio, length, lead):
    """S11 and S21 of a slab between two leads, from both gammas and its impedance over theirs."""
    echo, passage = (ratio - 1) / (ratio + 1), np.exp(-inside * length)
    factor = np.exp(-2 * outside * lead) / (1 - (echo * passage) ** 2)
    return factor * echo * (1 - passage**2), factor * passage * (1 - echo**2)


def stripline_impedance(width, spacing):
    """Cohn's, over the medium's impedance, for a thin strip midway between endless plates."""
    m = np.tanh(np.pi * width / (2 * spacing)) ** 2
    return ellipk(1 - m) / ellipk(m) / 4


def coupled_stripline_impedances(width, gap, spacing):
    """Cohn's even and odd ones, in the same unit."""
    near, far = np.tanh(np.pi * np.array([width, width + gap]) / (2 * spacing))
    m = np.array([near * far, near / far]) ** 2
    return ellipk(1 - m) / ellipk(m) / 4


def irises_by_mode_matching(frequency, width, windows, lengths, count=60):
    """S11 and S21 at the faces of centred windows across a rectangular guide, for light's speed 1.

    The lengths are those of each window and of the guide between each two, in turn.
    """

    def modes(size):
        numbers = np.arange(1, max(round(count * size / width), 1) * 2, 2) * np.pi / size
        return numbers, propagation(frequency, numbers / (2 * np.pi))

    wide, outside = modes(width)
    blocks = np.zeros((len(windows), 2, count, len(windows), 2, count), dtype=complex)
    loads, readers = np.zeros(blocks.shape[:3], dtype=complex), []
    for k, window in enumerate(windows):  # the unknowns are E on both faces of each window
        narrow, inside = modes(window)
        used = slice(len(narrow))
        overlaps = sum(
            np.sinc(np.add.outer(wide, s * narrow) * window / (2 * np.pi)) for s in (1, -1)
        )
        readers.append(overlaps * np.sqrt(window / width))
        for face in (0, 1):
            blocks[k, face, :, k, face] = np.eye(count)
            blocks[k, face, used, k, face, used] = np.diag(
                inside / np.tanh(inside * lengths[2 * k])
            )
            blocks[k, face, used, k, 1 - face, used] = np.diag(
                -inside * _csch(inside * lengths[2 * k])
            )

    def couple(a, b, admittances):
        left, right = readers[a[0]], readers[b[0]]
        blocks[*a, : left.shape[1], *b, : right.shape[1]] += left.T * admittances @ right

    for end in ((0, 0), (-1, 1)):
        couple(end, end, outside)
    for k, length in enumerate(lengths[1::2]):
        for a, b in (((k, 1), (k + 1, 0)), ((k + 1, 0), (k, 1))):
            couple(a, a, outside / np.tanh(outside * length))
            couple(a, b, -outside * _csch(outside * length))
    loads[0, 0, : readers[0].shape[1]] = 2 * outside[0] * readers[0][0]
    E = np.linalg.solve(blocks.reshape(loads.size, -1), loads.ravel()).reshape(loads.shape)
    first, last = (readers[k][0] @ E[k, k, : readers[k].shape[1]] for k in (0, -1))
    return first - 1, last


def _csch(z):
    return 2 * np.exp(-z) / (1 - np.exp(-2 * z))
