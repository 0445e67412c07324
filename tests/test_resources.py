"""Communicators, borrowed arrays, cached kernels, and what PETSc expects of a matrix."""

import contextlib
import gc
import shutil
import tracemalloc
import weakref
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import restarts
from meshes import COMM, ends, unstructured
from petsc4py import PETSc
from support import FAMILIES, approx, dense, function, gathered, launch, space, times

import dolfinx_sparseinv as si
from dolfinx_sparseinv.linalg.matrices import from_csr


def spare_communicators():
    """How many more MPI can make. One that has far more than MPICH's 2,048 cannot tell."""
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    if len(taken) == 5000:
        pytest.skip("this MPI has too many communicators to count")
    return len(taken)


def solve_on_a_new_mesh(k):
    mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2)
    sigma = [1.0, lambda x: 1e20 ** (x[0] > 0.5)][k % 2]
    si.PoissonProblem(mesh, sigma, ends(mesh), None, ["dsp", "mh", "sp"][k % 3]).solve()
    si.MaxwellSolver(mesh).step()
    si.inverse_mass_operator(space(mesh, "RT"))
    return weakref.ref(mesh)


@pytest.mark.parametrize("count", [12, pytest.param(2000, marks=pytest.mark.study)])
def test_problems_that_are_dropped_give_everything_back(count):
    for k in range(6):
        solve_on_a_new_mesh(k)
    gc.collect()
    gc.disable()  # nothing may wait for the collector, which ranks run at different times
    try:
        before = spare_communicators()
        meshes = [solve_on_a_new_mesh(k) for k in range(count)]
        assert not any(mesh() for mesh in meshes[:-1])
        assert spare_communicators() >= before
    finally:
        gc.enable()


def test_a_matrix_whose_pattern_was_widened_frees_its_arrays():
    def single_entries(columns):
        values = np.ones(2, PETSc.ScalarType)
        return from_csr(COMM, 2, np.arange(3), 2 * COMM.rank + columns, values), weakref.ref(values)

    (matrix, values), (other, _) = (
        single_entries(np.array([0, 1])),
        single_entries(np.array([1, 0])),
    )
    assert values() is not None
    matrix.axpy(2.0, other)
    assert np.array_equal(dense(matrix), np.kron(np.eye(COMM.size), [[1, 2], [2, 1]]))
    matrix.destroy()
    other.destroy()
    assert values() is None


def island(x):
    return 1e12 ** (abs(x[0] - 0.5) < 0.2)


@pytest.mark.parametrize("formulation", ["dsp", "mh", "sp"])
@pytest.mark.parametrize("sigma", [1.0, island], ids=["uniform", "island"])
def test_a_sweep_of_dropped_problems_keeps_less_than_one_of_them(formulation, sigma, degree):
    mesh = dolfinx.mesh.create_unit_cube(COMM, 3, 3, 3)

    def solved():
        problem = si.PoissonProblem(mesh, sigma, ends(mesh), None, formulation, degree=degree)
        problem.solve()
        return problem

    def traced():  # our matrices live in NumPy's arrays, which Python traces
        gc.collect()
        return COMM.allreduce(tracemalloc.get_traced_memory()[0])

    solved()
    tracemalloc.start()
    try:
        latest = [solved()]
        one = traced()
        for _ in range(10):
            latest.clear()
            latest.append(solved())
        assert traced() - one < one
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", restarts.KINDS)
def test_a_solver_with_every_part_is_freed_without_the_collector(kind, degree):
    mesh = restarts.mesh_of(2, degree, 1)
    gc.disable()
    try:
        wave = si.MaxwellSolver(mesh, **restarts.arguments(mesh, degree, kind))
        wave.step(2)
        fields = [weakref.ref(wave.simulation.field), weakref.ref(wave.simulation.model.operator)]
        wave.update()
        fields += [weakref.ref(wave.simulation.field), weakref.ref(wave.simulation.model.operator)]
        del wave
        assert not any(each() for each in fields)
    finally:
        gc.enable()


@pytest.mark.parametrize("count", [10, pytest.param(5000, marks=pytest.mark.study)])
def test_kept_results_take_no_communicators(count):
    mesh = unstructured(size=0.5)
    problem, V = si.PoissonProblem(mesh, 1.0, ends(mesh)), space(mesh, "RT")

    def results(k):
        other = si.PoissonProblem(mesh, 1.0 + k, ends(mesh), None, "sp")
        return problem.solve({"a": k}), other.solve(), si.project((k, 0, 0), V)

    kept = [results(0), results(1)]
    before = spare_communicators()
    kept += [results(k) for k in range(2, count)]
    assert spare_communicators() >= before
    assert gathered(kept[-1][0].potential) == approx(
        (count - 1) * gathered(kept[1][0].potential), 1e-8
    )


ONE_RANK_KEEPS_A_VECTOR = """
from mpi4py import MPI
from petsc4py import PETSc
from dolfinx_sparseinv.grid.communicators import cached_comm

comm = cached_comm(MPI.COMM_WORLD)
vector = PETSc.Vec().create(comm)
if comm.rank:
    vector.incRef()
vector.destroy()
print(cached_comm(MPI.COMM_WORLD).allreduce(1))
"""


@pytest.mark.one_rank
def test_an_object_that_one_rank_keeps_longer_stops_nothing(folder):
    assert launch(2, "-c", ONE_RANK_KEEPS_A_VECTOR, cwd=folder, timeout=60).stdout.count("2") == 2


def test_a_block_outlives_its_matrix_and_a_matrix_its_mesh():
    H = si.assemble_inverse_mass(space(unstructured(), "N1curl"))
    gc.collect()
    assert H.norm() > 0
    block = H.getDiagonalBlock()
    before = block.getValuesCSR()
    H.destroy()
    litter = [np.zeros(len(array), array.dtype) for array in before * 50]
    assert all(map(np.array_equal, block.getValuesCSR(), before))
    assert not any(map(np.any, litter))


def test_matrices_have_the_local_to_global_maps_of_their_spaces():
    mesh = unstructured(partition="slabs-ghosted")
    edges, faces = space(mesh, "N1curl"), space(mesh, "RT")
    for matrix, rows, columns in [
        (si.assemble_inverse_mass(edges), edges, edges),
        (si.inverse_mass_operator(faces).duplicate(), faces, faces),
        (si.assemble_mass(faces), faces, faces),
        (si.exterior_derivative(edges), faces, edges),
        (si.exterior_derivative(faces), space(mesh, "DG"), faces),
        (si.codifferential(faces), edges, faces),
        (si.hodge_laplacian(edges), edges, edges),
    ]:
        for mapping, V in zip(matrix.getLGMap(), (rows, columns), strict=True):
            layout = V.dofmap.index_map
            assert mapping.getIndices().tolist() == [*range(*layout.local_range), *layout.ghosts]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_operator_has_norms_duplicates_and_multiples(family):
    V = space(unstructured(partition="one-empty"), family)
    operator, matrix = si.inverse_mass_operator(V), dense(si.assemble_inverse_mass(V))
    u = function(V, lambda x: np.sin(x[::-1]))
    twin, zero = operator.duplicate(copy=True), operator.duplicate()
    twin.scale(-3.0)
    assert twin.norm() == approx(3 * np.linalg.norm(matrix), 1e-12)
    assert operator.norm(PETSc.NormType.INFINITY) == approx(np.linalg.norm(matrix, np.inf), 1e-12)
    assert twin.getDiagonal().sum() == approx(-3 * np.trace(matrix), 1e-12)
    products = [(1, operator), (0, zero.copy()), (2, 2 * operator), (-3, twin.copy(zero))]
    twin.destroy()
    for factor, each in products:
        assert gathered(times(each, u)) == approx(factor * matrix @ gathered(u), 1e-9, 1e-12)


@pytest.mark.one_rank
def test_a_kernel_is_compiled_again_when_a_file_that_it_imports_changes(folder):
    package = folder / "package"
    package.mkdir()
    shutil.copy(Path(si.__file__).with_name("_jit.py"), package)
    (package / "middle.py").write_text("from .deep import helper\n")
    (package / "top.py").write_text(
        "from . import middle\nfrom ._jit import kernel\n\n"
        "@kernel\ndef answer():\n    return middle.helper()\n"
    )
    program = "from package.top import answer; print(answer(), len(answer.stats.cache_hits))"
    printed = []
    for value in (1, 1, 2):
        (package / "deep.py").write_text(
            f"from ._jit import kernel\n\n@kernel\ndef helper():\n    return {value}\n"
        )
        printed.append(launch(1, "-B", "-c", program, cwd=folder).stdout.split())
    assert printed == [["1", "0"], ["1", "1"], ["2", "0"]]


A_CALLER_OF_A_KERNEL = """
import gc, weakref
import numpy as np
from dolfinx_sparseinv.grid.geometry import _signed_volumes as kernel

def caller():
    points = np.eye(4, 3)
    kernel(points, np.array([[0, 1, 2, 3]], dtype=np.int32), None)
    return weakref.ref(points)

gc.disable()
print(caller()() is None, kernel.stats.cache_misses.total())
"""


@pytest.mark.one_rank
def test_compiling_keeps_nothing_of_the_caller_alive(folder):
    result = launch(1, "-c", A_CALLER_OF_A_KERNEL, env={"NUMBA_CACHE_DIR": str(folder)})
    assert result.stdout.split() == ["True", "1"], result.stderr
