"""One Gmsh mesh of a unit square or cube, in any numbering, units, position and partition."""

from mpi4py import MPI

import numpy as np
from meshes import COMM, PARTITIONS, arrays, build
from scipy.stats import special_ortho_group


class Disguise:
    """With a seed of None it is the plain mesh, on one rank. The planes x = 0, 0.5 and 1 conform.

    Curved cells follow a quadratic map, so all sizes of mesh have exactly one geometry.
    """

    def __init__(self, dim, is_curved, seed=None, size=None):
        rng, self.dim, self._bend = np.random.default_rng(seed), dim, 0.3 * is_curved
        points, cells = arrays(*(("square", size or 0.2) if dim == 2 else ("halves", size or 0.4)))
        self.unit, self.turn, self._shift = 1.0, np.eye(dim), np.zeros(dim)
        partition, comm = "slabs", MPI.COMM_SELF
        if seed is not None:
            self.unit = 10.0 ** rng.integers(-7, 4)
            self.turn = special_ortho_group.rvs(dim, random_state=rng)
            self._shift = rng.normal(size=dim) * 10
            order = rng.permutation(len(points))
            points, cells = points[order], np.argsort(order)[cells]
            cells = rng.permuted(rng.permutation(cells), axis=1)
            partition, comm = PARTITIONS[rng.integers(len(PARTITIONS))], COMM
        if is_curved:
            self.mesh = build(points, cells, partition, comm, 2, self.place)
        else:
            self.mesh = build(self.place(points), cells, partition, comm)

    def place(self, points):
        """From rows of points in the plain, straight shape to where they are."""
        bent = np.array(points, dtype=float)
        bent[..., 1:] += self._bend * bent[..., :-1] ** 2
        return self.unit * (bent @ self.turn.T + self._shift)

    def plain(self, function):
        """A callable of x, from one of the plain coordinates."""

        def disguised(x):
            x = self.turn.T @ (x[: self.dim] / self.unit - self._shift[:, None])
            for axis in range(1, self.dim):
                x[axis] -= self._bend * x[axis - 1] ** 2
            return function(x)

        return disguised

    def side(self, axis, position):
        return self.plain(lambda x: abs(x[axis] - position) < 1e-9)

    def halves(self, left, right):
        """A callable with one tensor in each half."""
        turned = [self.turn @ each @ self.turn.T for each in (left, right)]
        return self.plain(
            lambda x: np.where(x[0] < 0.5, turned[0][..., None], turned[1][..., None]).reshape(
                self.dim**2, -1
            )
        )


def random_tensor(rng, dim):
    root = rng.normal(size=(dim, dim)) / 2
    return root @ root.T + np.eye(dim)
