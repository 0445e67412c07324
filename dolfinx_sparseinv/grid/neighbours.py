"""All communication between neighbouring ranks."""

from mpi4py import MPI

import numpy as np

from .._types import Array

_TAG = 7301


def send(comm: MPI.Intracomm, destinations: Array, rows: Array) -> tuple[Array, Array]:
    """Deliver each row to its rank. Returns the rows received, by source, and their sources."""
    if comm.size == 1:
        return rows, destinations
    order = np.argsort(destinations, kind="stable")
    # MPI_Dist_graph_create would spare a count for each rank, but Open MPI 5.0 can hang in it.
    counts = np.bincount(destinations, minlength=comm.size)
    incoming = np.empty_like(counts)
    comm.Alltoall(counts, incoming)
    origins = np.repeat(np.arange(comm.size), incoming)
    received = np.empty((len(origins), *rows.shape[1:]), dtype=rows.dtype)
    _swap(comm, rows[order], _runs(destinations[order]), received, _runs(origins))
    return received, origins


def _runs(ranks: Array) -> list[tuple[int, slice]]:
    """Return each rank of a sorted list, with the slice that it fills."""
    distinct, starts, counts = np.unique(ranks, return_index=True, return_counts=True)
    return [
        (int(rank), slice(start, start + count))
        for rank, start, count in zip(distinct, starts, counts, strict=True)
    ]


def _swap(
    comm: MPI.Intracomm,
    outgoing: Array,
    targets: list[tuple[int, slice]],
    incoming: Array,
    sources: list[tuple[int, slice]],
) -> None:
    requests = [comm.Irecv([incoming[part], MPI.BYTE], rank, _TAG) for rank, part in sources]
    requests += [comm.Isend([outgoing[part], MPI.BYTE], rank, _TAG) for rank, part in targets]
    MPI.Request.Waitall(requests)


def _separate(indices: Array, first: int, count: int) -> tuple[Array, Array]:
    """Flat indices counted from the start of a range, and the positions of those outside it."""
    shifted = np.subtract(indices, first, dtype=np.int64).ravel()
    return shifted.astype(np.int32), np.flatnonzero(shifted.view(np.uint64) >= count)


class Halo:
    """A contiguous range of indices on each rank, and copies of some that others own.

    An array in its layout holds the owned rows, then the ghosts in ascending global order.

    Attributes:
        first: Global index of this rank's first owned row.
        shared: The owned rows that neighbours copy, once per neighbour.
        readers: Each such neighbour, with its slice of ``shared``.
    """

    def __init__(self, comm: MPI.Intracomm, num_owned: int, ghosts: Array) -> None:
        self.comm = comm
        self.num_owned = num_owned
        self.ghosts = ghosts
        self.size = num_owned + len(ghosts)
        self._starts = np.cumsum([0, *comm.allgather(num_owned)])
        self.first = int(self._starts[comm.rank])
        self.size_global = int(self._starts[-1])
        owners = self.owners(ghosts)
        wanted, askers = send(comm, owners, ghosts)
        self.shared = wanted - self.first
        self.readers = _runs(askers)
        self._writers = _runs(owners)

    def owners(self, indices: Array) -> Array:
        """The rank that owns each global index."""
        return np.searchsorted(self._starts, indices, side="right") - 1

    def global_indices(self) -> Array:
        """The global index of each row."""
        return np.concatenate([np.arange(self.first, self.first + self.num_owned), self.ghosts])

    def local_indices(self, indices: Array) -> Array:
        """The row of each global index, which must be owned or a ghost."""
        local, foreign = _separate(indices, self.first, self.num_owned)
        local[foreign] = self.num_owned + np.searchsorted(self.ghosts, indices.take(foreign))
        return local.reshape(indices.shape)

    def update(self, array: Array, buffer: Array | None = None) -> Array:
        """Copy owned rows to their ghosts, in place. A buffer like ``shared`` saves allocating."""
        self.fill_ghosts(array, array[self.num_owned :], buffer)
        return array

    def fill_ghosts(self, owned: Array, ghosts: Array, buffer: Array | None = None) -> None:
        """Copy the owned rows that other ranks need into their arrays of ghosts alone."""
        outgoing = owned.take(self.shared, axis=0, out=buffer, mode="clip")
        _swap(self.comm, outgoing, self.readers, ghosts, self._writers)

    def ghost_values(self, *vectors: Array) -> Array:
        """Return the ghosts' values of some vectors of owned entries, shape (ghosts, vectors)."""
        ghosts = np.empty((len(self.ghosts), len(vectors)))
        outgoing = [v[self.shared] for v in vectors]
        _swap(self.comm, np.column_stack(outgoing), self.readers, ghosts, self._writers)
        return ghosts

    def extend(self, owned: Array) -> Array:
        """Return the owned rows followed by the ghosts. It may be the argument itself."""
        if self.comm.size == 1:
            return np.ascontiguousarray(owned)
        array = np.empty((self.size, *owned.shape[1:]), dtype=owned.dtype)
        array[: self.num_owned] = owned
        return self.update(array)

    def collect(self, array: Array, operation: np.ufunc = np.add) -> Array:
        """Combine all ranks' versions of each row on its owner, in place. Returns those rows."""
        incoming = np.empty((len(self.shared), *array.shape[1:]), dtype=array.dtype)
        _swap(self.comm, array[self.num_owned :], self._writers, incoming, self.readers)
        operation.at(array, self.shared, incoming)
        return array[: self.num_owned]

    def accumulate(self, array: Array, operation: np.ufunc = np.add) -> Array:
        """Combine all ranks' versions of each row in place, and give the result to all of them."""
        self.collect(array, operation)
        return self.update(array)

    def mark(self, indices: Array) -> Array:
        """Return whether any rank lists each row among its global indices."""
        listed, _ = send(self.comm, self.owners(indices), indices)
        marked = np.zeros(self.size, dtype=bool)
        marked[listed - self.first] = True
        return self.update(marked)


def fetch(comm: MPI.Intracomm, owned: Array, indices: Array) -> Array:
    """Return rows of a distributed array by their global indices. Collective."""
    if comm.size == 1:
        return owned[indices]
    halo = halo_of(comm, len(owned), indices)
    return halo.extend(owned)[halo.local_indices(indices)]


def halo_of(comm: MPI.Intracomm, num_owned: int, indices: Array) -> Halo:
    """Return the smallest halo that holds these global indices. Collective."""
    first = comm.scan(num_owned) - num_owned
    foreign = indices.take(_separate(indices, first, num_owned)[1])
    return Halo(comm, num_owned, np.unique(foreign).astype(np.int64))
