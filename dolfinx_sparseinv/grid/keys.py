"""Keys that name the parts of a mesh alike under every partition and numbering.

A key is a 64-bit hash of coordinates. Sums of keys wrap around, and do not depend on the order of
their terms, so a sum names a set of vertices.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._types import Array
from .local import LocalGrid
from .neighbours import send


def mix(keys: Array) -> Array:
    """Scramble unsigned 64-bit integers one to one, with the constants of SplitMix64."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def row_keys(rows: Array) -> Array:
    """Hash each row of doubles, shape (rows, columns), to one key."""
    bits = (rows + 0.0).view(np.uint64)  # the sum turns -0.0 into 0.0
    salts = mix(np.arange(1, rows.shape[1] + 1, dtype=np.uint64))
    return mix(bits + salts).sum(axis=1)


def key_sum(comm: MPI.Comm, keys: Array) -> int:
    """Return the wrapped sum of all ranks' keys, which names their set. Collective."""
    return comm.allreduce(int(keys.sum(dtype=np.uint64))) % 2**64


def same_keys(comm: MPI.Comm, first: Array, second: Array) -> bool:
    """Return whether two distributed sets of keys are the same. Collective."""
    return key_sum(comm, mix(first)) == key_sum(comm, mix(second))


def vertex_keys(grid: LocalGrid) -> Array:
    """Return a key for each local vertex. Collective.

    It depends on the cells around the vertex too, so that the two sides of a crack differ.
    """
    keys, table = row_keys(np.ascontiguousarray(grid.x)), grid.vertices.of_cells
    np.add.at(keys, table, mix(keys[table].sum(axis=1, keepdims=True)))
    return grid.vertices.halo.update(mix(keys))


def look_up(comm: MPI.Comm, keys: Array, rows: Array, wanted: Array) -> Array:
    """Find rows by their keys, on whichever rank they are. Collective.

    Rows and requests meet on the rank that their key names, so no rank holds more than its share.

    Args:
        comm: The communicator.
        keys: Those of this rank's rows. No two ranks have the same key.
        rows: Shape (keys, columns).
        wanted: The keys that this rank asks for.

    Returns:
        A row for each wanted key. A missing row is zero.
    """
    homes, asked_homes = ((each % np.uint64(comm.size)).astype(int) for each in (keys, wanted))
    keys, rows = send(comm, homes, keys)[0], send(comm, homes, rows)[0]
    asked, askers = send(comm, asked_homes, wanted)
    answers = np.zeros((len(asked), rows.shape[1]))
    if len(keys):
        order = np.argsort(keys)
        nearest = order[np.searchsorted(keys[order], asked).clip(max=len(keys) - 1)]
        is_there = keys[nearest] == asked
        answers[is_there] = rows[nearest[is_there]]
    result = np.empty((len(wanted), answers.shape[1]))
    result[np.argsort(asked_homes, kind="stable")] = send(comm, askers, answers)[0]
    return result


class KeyedEntries(NamedTuple):
    """Small groups of a vector's entries, each with a key and a change to an invariant basis.

    An edge's sign, for example, follows the global numbers of its ends, and so the partition.

    Attributes:
        keys: One for each group.
        indices: The entries of each group, shape (groups, m).
        matrices: From those to numbers that no partition changes, shape (groups, n, m), of rank m.
        counted: Whether this rank is the one that stores each group.
    """

    keys: Array
    indices: Array
    matrices: Array
    counted: Array

    def read(self, vectors: Array) -> tuple[Array, Array]:
        """Return the counted keys and their rows of invariant numbers, from (vectors, entries)."""
        keys, indices, matrices, _ = (each[self.counted] for each in self)
        rows = np.einsum("gnm,vgm->gvn", matrices, vectors[:, indices], order="C")
        return keys, rows.reshape(len(keys), len(vectors) * matrices.shape[1])

    def write(self, rows: Array, vectors: Array) -> None:
        """Fill the groups' entries of some vectors, from a row like those of `read` for each."""
        count, n, m = self.matrices.shape
        if m == 1:  # much quicker than a decomposition
            inverses = self.matrices.swapaxes(1, 2) / (self.matrices**2).sum(axis=1, keepdims=True)
        else:
            inverses = (np.linalg.inv if m == n else np.linalg.pinv)(self.matrices)
        rows = rows.reshape(count, len(vectors), n)
        vectors[:, self.indices] = np.einsum("gmn,gvn->vgm", inverses, rows)


#: Says, when it is called, which entry of a distributed vector stands for what. Collective.
Layout = Callable[[], list[KeyedEntries]]
