"""The three formulations written out in decimal arithmetic of 150 digits, for small meshes."""

import decimal
import itertools

import numpy as np

number = np.frompyfunc(lambda value: decimal.Decimal(float(value)), 1, 1)


def solve(matrix, load):
    """By elimination with no pivoting."""
    rows = np.column_stack([matrix, load]) + decimal.Decimal(0)
    for k in range(len(rows)):
        rows[k] /= rows[k, k]
        others = np.flatnonzero(rows[:, k])
        others = others[others != k]
        rows[others] -= np.outer(rows[others, k], rows[k])
    return rows[:, len(rows) :]


def _geometry(corners):
    """The volume, and the gradients of the four hat functions."""
    a, b, c = corners[1:] - corners[0]
    normals = np.array([np.cross(b, c), np.cross(c, a), np.cross(a, b)])
    determinant = normals[0] @ a
    return abs(determinant) / 6, np.vstack([-normals.sum(axis=0), normals]) / determinant


def _elements(formulation, points, cells, conductivity, electrode_of):
    """Lists of nodes with their matrices. A node is an electrode's name, or a tuple."""
    shapes = [_geometry(number(points[cell])) for cell in cells]
    faces = [[tuple(sorted(np.delete(cell, k))) for k in range(4)] for cell in cells]
    if formulation != "dsp":
        at_vertex = {(v,): name for face, name in electrode_of.items() for v in face}
        for cell, own, sigma, (volume, g) in zip(cells, faces, conductivity, shapes, strict=True):
            if formulation == "sp":
                yield [at_vertex.get((v,), (v,)) for v in cell], sigma * volume * g @ g.T
            else:
                yield [electrode_of.get(face, face) for face in own], 9 * sigma * volume * g @ g.T
        return
    sharing = {}
    for index, face in ((index, face) for index, own in enumerate(faces) for face in own):
        sharing.setdefault(face, []).append((index,))
    for face, name in electrode_of.items():
        sharing[face].append(name)
    for vertex in range(len(points)):
        # The flux is constant in each corner, and has a third of each face's at this vertex.
        dofs = [face for face, ends in sharing.items() if vertex in face and len(ends) == 2]
        mass = np.zeros((len(dofs), len(dofs)), dtype=object)
        for index, corner in np.argwhere(cells == vertex):
            volume, x = shapes[index][0], number(points[cells[index]])
            rows = {
                dofs.index(face): (x[corner] - x[k]) * (1 if sharing[face][0] == (index,) else -1)
                for k, face in enumerate(faces[index])
                if face in dofs
            }
            for (i, u), (j, v) in itertools.product(rows.items(), repeat=2):
                mass[i, j] += u @ v / (4 * volume * conductivity[index])
        signs = np.kron(np.eye(len(dofs), dtype=int), [1, -1]).astype(object)
        if dofs:
            yield [end for face in dofs for end in sharing[face]], signs.T @ solve(mass, signs)


def reference(formulation, points, cells, conductivity, electrode_of, potentials, currents):
    """The mean potential of each cell, and each electrode's potential and current.

    `dsp` has piecewise blocks. ``electrode_of`` names the electrode of each sorted triple of nodes.
    """
    with decimal.localcontext(prec=150):
        elements = list(_elements(formulation, points, cells, number(conductivity), electrode_of))
        nodes = list(dict.fromkeys(node for names, _ in elements for node in names))
        place = {node: k for k, node in enumerate(nodes)}
        matrix = np.zeros((len(nodes), len(nodes)), dtype=object)
        for names, block in elements:
            rows = np.array([place[name] for name in names])
            np.add.at(matrix, (rows[:, None], rows), block)
        u, load = (number([data.get(node, 0) for node in nodes]) for data in (potentials, currents))
        free = np.array([node not in potentials for node in nodes])
        u[free] = solve(matrix[free][:, free], (load - matrix @ u)[free])[:, 0]
        means = (
            [u[place[index,]] for index in range(len(cells))]
            if formulation == "dsp"
            else [sum(u[place[name]] for name in names) / 4 for names, _ in elements]
        )
        inflow, names = matrix @ u, [*potentials, *currents]
        return (
            np.array(means, dtype=float),
            {name: float(u[place[name]]) for name in names},
            {name: float(inflow[place[name]]) for name in potentials},
        )
