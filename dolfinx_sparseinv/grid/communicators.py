"""The communicators of our PETSc objects, and the freeing of those that were dropped."""

import weakref

from mpi4py import MPI

from petsc4py import PETSc

from .._collective import global_any

_duplicates: list[MPI.Intracomm] = []
_inner: list[PETSc.Comm] = []
_contexts: weakref.WeakSet[object] = weakref.WeakSet()


def cached_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The one communicator that we keep for these ranks, whatever meshes come and go.

    In parallel, PETSc frees a dropped object only when asked to on its communicator. That of a
    mesh is gone with the mesh, so its objects would be lost for good.
    """
    alike = (MPI.IDENT, MPI.CONGRUENT)
    ours = next((each for each in _duplicates if MPI.Comm.Compare(each, comm) in alike), None)
    if ours is None:
        _duplicates.append(ours := comm.Dup())
        # PETSc frees its inner communicator with its last object, and makes it anew collectively.
        # That would hang if one rank still held an object, so this reference is never given up.
        _inner.append(PETSc.Comm(ours).duplicate())
    _free_dropped(ours)
    return ours


def register_context(context: object) -> None:
    """Have the PETSc objects in the context of a Python Mat or PC freed once that is dropped."""
    _contexts.add(context)


def _free_dropped(comm: MPI.Intracomm) -> None:
    # PETSc loses what is dropped during its cleanup, as a context's objects would be. So the
    # contexts are let go after it, and a further cleanup takes their objects.
    while True:
        held = list(_contexts)
        PETSc.garbage_cleanup(comm)
        count = len(held)
        del held
        if not global_any(comm, len(_contexts) < count):
            return
