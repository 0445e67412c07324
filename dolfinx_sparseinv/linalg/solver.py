"""A KSP with our defaults, that raises when it fails."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._collective import global_sum
from .._types import Array, Options
from .matrices import PETScStack
from .options import ScopedOptions

#: PETSc's pivot threshold is absolute, and would take farads for zero.
_ANY_UNITS = {f"{prefix}pc_factor_zeropivot": 1e-300 for prefix in ("", "sub_", "mg_coarse_sub_")}


#: Gauss-Seidel, for the singular systems that multigrid would need more knowledge of.
RELAXATION: Options = {"pc_type": "sor", "ksp_max_it": 100_000}

_CONJUGATE_GRADIENTS = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-11,
    "ksp_atol": 0.0,
    "ksp_divtol": 1e30,
    **_ANY_UNITS,
}

_MOST_ROUNDS = 5
_ROUNDING = 1e-13


def multigrid(comm: MPI.Comm, jumps: bool = False) -> Options:
    """Return the options of one V-cycle for a nodal Laplacian, whose coefficient may jump."""
    return {
        "pc_type": "gamg",
        # No round number: a coupling on the threshold may be kept one way only, which hangs.
        "pc_gamg_threshold": 0.0400137 if jumps else 0.0100137,
        "pc_gamg_graph_symmetrize": jumps,
        "pc_gamg_coarse_eq_limit": 200,
        # The other coarsening halves the set-up. But it loses small good conductors, and in
        # PETSc 3.25 it never ends if a small piece of the graph lies on two ranks.
        "pc_gamg_aggressive_square_graph": jumps or comm.size > 1,
        "pc_gamg_eigenvalues": "0.1,2",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        **_ANY_UNITS,
    }


def factorisation(kind: str) -> Options:
    """Return the options of a parallel direct solver, ``"lu"`` or ``"cholesky"``."""
    options = {"ksp_type": "preonly", "pc_type": kind, "mat_mumps_icntl_14": 100}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return options | {"pc_factor_mat_solver_type": "mumps"}
    if PETSc.Sys.hasExternalPackage("superlu_dist"):
        return options | {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    return options | {"pc_type": "redundant"}


def _reason(code: int) -> str:
    names = vars(PETSc.KSP.ConvergedReason)
    return next((name for name, value in names.items() if value == code), str(code))


class Solver:
    """A KSP for a symmetric positive semidefinite system. It raises if it does not converge.

    Conjugate gradients measure the residual in ``norm``, unless the options choose another.

    Attributes:
        ksp: The KSP, whose operators the owner sets.
        iterations: Those of the last solve.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        defaults: Options,
        prefix: str | None = "sparseinv_inner_",
        given: Options | None = None,
        *,
        norm: int = PETSc.KSP.NormType.UNPRECONDITIONED,
    ) -> None:
        self.options = ScopedOptions(prefix, {**_CONJUGATE_GRADIENTS, **defaults}, given)
        self.iterations, self._damping = 0, 1.0
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(prefix or None)
        try:
            with self.options.active():
                self._configure(norm)
        except PETSc.Error as error:
            self.destroy()
            raise ValueError(f"PETSc rejects the solver's options: {summary(error)}") from error

    def _configure(self, norm: int) -> None:
        self.ksp.setFromOptions()
        norm_is_chosen = PETSc.Options().hasName(self.options.prefix + "ksp_norm_type")
        if self.ksp.getType() == "cg" and not norm_is_chosen:
            self.ksp.setNormType(norm)

    def solve(self, load: Array, rtol: float = 0.0) -> Array:
        """Return the solution for the owned entries of a load.

        A looser ``rtol`` replaces its own.
        """
        own = self.ksp.getTolerances()[0]
        with PETScStack() as keep, self.options.active():
            x, b = map(keep, self.ksp.getOperators()[0].createVecs())
            b.array[:] = load
            self.ksp.setTolerances(rtol=max(own, rtol))
            try:
                self.ksp.solve(b, x)
                while self._damp_smoothers():
                    self.ksp.solve(b, x)
            except PETSc.Error as error:
                raise RuntimeError(f"the linear solver failed: {summary(error)}") from error
            finally:
                self.ksp.setTolerances(rtol=own)
            self.iterations = self.ksp.getIterationNumber()
            reason = self.ksp.getConvergedReason()
            if reason <= 0 or not np.isfinite(x.norm()):
                raise RuntimeError(
                    f"the linear solver did not converge: {_reason(reason)} "
                    f"after {self.iterations} iterations"
                )
            return x.array_r.copy() if np.iscomplexobj(load) else x.array_r.real.copy()

    def _damp_smoothers(self) -> bool:
        """Halve multigrid's smoothing if it has turned out indefinite. Returns whether it did.

        Each rank's Gauss-Seidel leaves out the couplings to the others. That can overshoot by as
        many times as there are ranks, and a smoother must stay below two.
        """
        is_indefinite = (
            self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC
        )
        if not is_indefinite or self._damping * self.ksp.comm.size <= 2:
            return False
        pc = self.ksp.getPC()
        while pc.getType() == "python" and hasattr(pc.getPythonContext(), "inner"):
            pc = pc.getPythonContext().inner
        if pc.getType() != "gamg":
            return False
        self._damping /= 2
        for level in range(1, pc.getMGLevels()):
            smoother = pc.getMGSmoother(level)
            damping = {"ksp_richardson_scale": self._damping}
            with ScopedOptions(smoother.getOptionsPrefix(), {}, damping).active():
                smoother.setFromOptions()
        return True

    def estimate(self, load: Array) -> Array:
        """Return the preconditioner applied to a load, which estimates the solution."""
        with PETScStack() as keep, self.options.active():
            x, b = map(keep, self.ksp.getOperators()[0].createVecs())
            b.array[:] = load
            self.ksp.getPC().apply(b, x)
            return x.array_r.real.copy()

    def solve_and_refine(
        self,
        residual_and_scale: Callable[[], tuple[Array, float]],
        correct: Callable[[Array], None],
    ) -> tuple[Array, Array]:
        """Solve by iterative refinement, until the residual is small beside its own terms.

        The load can exceed those terms by a material contrast, so one solve to a tolerance
        relative to the load may leave no digit of a current.

        Args:
            residual_and_scale: Gives the residual, and this rank's sum of the squares of its
                terms. Its last call sees the final iterate.
            correct: Adds a correction to the iterate.

        Returns:
            The sum of the corrections, and the last residual.
        """
        comm = self.ksp.comm.tompi4py()
        rtol, atol, _, _ = self.ksp.getTolerances()

        def measure() -> tuple[Array, float, float]:
            residual, squares = residual_and_scale()
            norms = np.sqrt(global_sum(comm, np.array([np.vdot(residual, residual).real, squares])))
            if not np.isfinite(norms).all():
                raise RuntimeError("the solve overflows double precision; rescale its units")
            return residual, norms[0], norms[1]

        residual, initial, terms = measure()
        size, iterations, slack = initial, 0, _ROUNDING
        solution = np.zeros_like(residual)
        for _ in range(_MOST_ROUNDS):
            if size <= max(slack * terms, atol, _ROUNDING**2 * initial):
                break
            correct(step := self.solve(residual, min(rtol * terms / size, 0.1)))
            solution += step
            iterations += self.iterations
            residual, size, terms = measure()
            slack = max(100 * rtol, _ROUNDING)
        self.iterations = iterations
        if size > max(max(slack, 1e-8) * max(initial, terms), atol):
            raise RuntimeError(
                f"the linear solver did not converge: it claims to, but {size / initial:.1e} "
                "of the residual remains"
            )
        return solution, residual

    def destroy(self) -> None:
        """Free the KSP."""
        self.ksp.destroy()


def summary(error: PETSc.Error) -> str:
    """Return the last line of a PETSc error, which names its cause."""
    return str(error).strip().splitlines()[-1].partition("] ")[2] or str(error)
