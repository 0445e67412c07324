"""The same jobs, as a practised user writes them in DOLFINx.

Their function spaces and compiled forms are made beforehand, and are not timed. They run on one
rank.
"""

import itertools

from mpi4py import MPI

import dolfinx.fem.petsc as fem_petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_sparseinv.linalg.solver import multigrid

# They get our own multigrid settings; the mixed solver also races with PETSc's defaults.
MULTIGRID = multigrid(MPI.COMM_SELF)
BOOMERAMG = {"pc_type": "hypre"} | {
    f"pc_hypre_boomeramg_{name}": value
    for name, value in {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "strong_threshold": 0.5,
        "agg_nl": 1,
    }.items()
}

# Each solver reads options under a prefix of its own, some only when it first solves.
_SOLVERS = itertools.count()
PETSc.Options()["options_left"] = 0


def assemble(form, bcs=()):
    matrix = fem_petsc.assemble_matrix(form, bcs=list(bcs))
    matrix.assemble()
    return matrix


def mass_form(V):
    return fem.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)


def solver(matrix, options, preconditioner=None, configure=None):
    prefix = f"peer{next(_SOLVERS)}_"
    database, ksp = PETSc.Options(prefix), PETSc.KSP().create(matrix.comm)
    options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_error_if_not_converged": True} | options
    for name, value in options.items():
        database[name] = value
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix, preconditioner)
    ksp.setFromOptions()
    if configure:
        configure(ksp)
    ksp.setUp()
    return ksp


def mass_solvers(matrix, **options):
    return {
        f"CG + {name}": solver(matrix, {"pc_type": name.lower(), **options})
        for name in ("Jacobi", "SOR", "ICC")
    }


def zero_on(V, facets):
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(fem.Function(V), dofs)


class Mixed:
    """RT x DG by MINRES: Jacobi on the mass, and GAMG on the Schur complement of its diagonal."""

    def __init__(self, data, source, degree=1):
        mesh = data.mesh
        V, Q = fem.functionspace(mesh, ("RT", degree)), fem.functionspace(mesh, ("DG", degree - 1))
        high, r, v = data.facets("xmin"), ufl.TestFunction(V), ufl.TestFunction(Q)
        walls = np.setdiff1d(data.facets("boundary"), np.union1d(high, data.facets("xmax")))
        self.bcs, self.flux, self.potential = [zero_on(V, walls)], fem.Function(V), fem.Function(Q)
        ds = ufl.Measure(
            "ds",
            mesh,
            subdomain_data=[
                (
                    1,
                    fem.compute_integration_domains(
                        fem.IntegralType.exterior_facet, mesh.topology, high
                    ),
                )
            ],
        )
        self.mass = mass_form(V)
        self.divergence = fem.form(-ufl.inner(ufl.div(ufl.TrialFunction(V)), v) * ufl.dx)
        self.drive = fem.form(-ufl.inner(ufl.FacetNormal(mesh), r) * ds(1))
        self.source = fem.form(-ufl.inner(fem.Constant(mesh, PETSc.ScalarType(source)), v) * ufl.dx)

    def solve(self, options=MULTIGRID):
        """The current into the high electrode."""
        M, B = assemble(self.mass, self.bcs), assemble(self.divergence, self.bcs)
        Bt, weights = B.transpose(PETSc.Mat()), M.getDiagonal()
        weights.reciprocal()
        scaled = Bt.duplicate(copy=True)
        scaled.diagonalScale(L=weights)
        schur = B.matMult(scaled)
        schur.setOption(PETSc.Mat.Option.SPD, True)
        A = PETSc.Mat().createNest([[M, Bt], [B, None]])
        P = PETSc.Mat().createNest([[M, None], [None, schur]])
        loads = [fem_petsc.assemble_vector(form) for form in (self.drive, self.source)]
        options = {
            "ksp_type": "minres",
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "additive",
            "fieldsplit_q_pc_type": "jacobi",
            **{f"fieldsplit_u_{name}": value for name, value in options.items()},
        }
        fields = list(zip("qu", P.getNestISs()[0], strict=True))
        ksp = solver(A, options, P, lambda ksp: ksp.getPC().setFieldSplitIS(*fields))
        x, b = A.createVecs()
        b.array[:] = np.concatenate([load.array for load in loads])
        ksp.solve(b, x)
        self.flux.x.array[:], self.potential.x.array[:] = np.split(x.array, [M.getSize()[0]])
        current = loads[0].dot(self.flux.x.petsc_vec).real
        self.iterations = ksp.getIterationNumber()
        for each in (ksp, x, b, A, P, schur, scaled, weights, Bt, B, M, *loads):
            each.destroy()
        return current


class Nodal:
    """Lagrange elements by CG and GAMG."""

    def __init__(self, data, degree=1):
        V = fem.functionspace(data.mesh, ("Lagrange", degree))
        self.bcs = [
            fem.dirichletbc(
                PETSc.ScalarType(value), fem.locate_dofs_topological(V, 2, data.facets(side)), V
            )
            for side, value in (("xmin", 1), ("xmax", 0))
        ]
        self.u = fem.Function(V)
        self.stiffness = fem.form(
            ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        )
        self.power = fem.form(ufl.inner(ufl.grad(self.u), ufl.grad(self.u)) * ufl.dx)

    def solve(self):
        """The conductance."""
        A = assemble(self.stiffness, self.bcs)
        b = self.u.x.petsc_vec.duplicate()
        b.zeroEntries()
        fem_petsc.apply_lifting(b, [self.stiffness], [self.bcs])
        fem_petsc.set_bc(b, self.bcs)
        ksp = solver(A, MULTIGRID)
        ksp.solve(b, self.u.x.petsc_vec)
        for each in (ksp, b, A):
            each.destroy()
        return fem.assemble_scalar(self.power).real


class Leapfrog:
    """Nédélec leapfrog in a conducting cavity, with a mass solve in each step."""

    def __init__(self, data, initial):
        from slepc4py import SLEPc

        V = fem.functionspace(data.mesh, ("N1curl", 1))
        bcs, u, v = [zero_on(V, data.facets("boundary"))], ufl.TrialFunction(V), ufl.TestFunction(V)
        M = assemble(mass_form(V), bcs)
        self.K = assemble(fem.form(ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx), bcs)
        self.solvers = mass_solvers(M, ksp_initial_guess_nonzero=True)
        direct = {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        }
        self.solvers["stored Cholesky"] = solver(M, direct)

        eps = SLEPc.EPS().create(M.comm)
        eps.setOperators(self.K, M)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setTolerances(1e-3)
        eps.getST().setKSP(solver(M, {"pc_type": "icc"}))
        eps.solve()
        self.dt = 0.95 * 2 / np.sqrt(eps.getEigenvalue(0).real)
        self.field = fem.Function(V)
        self.field.interpolate(initial)
        bcs[0].set(self.field.x.array)
        self.rate, self.force, self.acceleration = (self.K.createVecRight() for _ in range(3))

    def step(self, name):
        e = self.field.x.petsc_vec
        self.K.mult(e, self.force)
        self.solvers[name].solve(self.force, self.acceleration)
        self.rate.axpy(-self.dt, self.acceleration)
        e.axpy(self.dt, self.rate)


class Resonances:
    """The Nédélec pair by SLEPc's shift-and-invert on MUMPS's Cholesky, told a good shift."""

    def __init__(self, data, degree=1):
        V = fem.functionspace(data.mesh, ("N1curl", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.bcs, self.mass = [zero_on(V, data.facets("boundary"))], mass_form(V)
        self.stiffness = fem.form(ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx)

    def solve(self, count=5, shift=25.0):
        """The angular frequencies."""
        from slepc4py import SLEPc

        K, M = assemble(self.stiffness, self.bcs), assemble(self.mass, self.bcs)
        eps = SLEPc.EPS().create(M.comm)
        eps.setOperators(K, M)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(count)
        eps.setTarget(shift)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.getST().setType("sinvert")
        eps.getST().getKSP().setType("preonly")
        eps.getST().getKSP().getPC().setType("cholesky")
        eps.getST().getKSP().getPC().setFactorSolverType("mumps")
        eps.solve()
        values = [eps.getEigenvalue(k).real for k in range(count)]
        for each in (eps, K, M):
            each.destroy()
        return np.sqrt(np.sort(values))
