"""A formulation together with its solver."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._collective import anywhere, total, warn
from .._types import Array, Field, Options
from ..linalg.matrices import Keeper, apply, diagonal
from ..linalg.solver import MULTIGRID_AT_JUMPS, Solver
from .contrast.hierarchy import Hierarchy
from .contrast.materials import Materials
from .dsp import DualScalarPotential
from .excitation import Excitation
from .formulation import CircuitFormulation, Formulation, Outcome
from .free_bodies import slack
from .junctions import Junctions
from .mh import MixedHybrid
from .sp import ScalarPotential
from .surfaces import Surfaces
from .vector_potential import DualVectorPotential, VectorPotential

FORMULATIONS: dict[str, type[Formulation]] = {
    "dsp": DualScalarPotential,
    "mh": MixedHybrid,
    "sp": ScalarPotential,
    "vp": VectorPotential,
    "dvp": DualVectorPotential,
}

#: Up to the first contrast a plain solve is accurate, and up to the second it is tried and checked.
_ORDINARY, _EXTREME = 2e3, 2e8

#: The relative error of a current or a potential that passes that check, over ``ksp_rtol``.
_MOST_LOSS = 1e5


class Settings(NamedTuple):
    """The choices of `PoissonProblem` that are not about the physics."""

    formulation: str
    method: str
    prefix: str | None
    options: Options | None


class Result(NamedTuple):
    """One solve.

    Attributes:
        excitation: Its data.
        outcome: This rank's share of its fields.
        currents: Into the domain through each boundary.
        power: The whole dissipation.
        iterations: Of all linear solves.
    """

    excitation: Excitation
    outcome: Outcome
    currents: Array
    power: float
    iterations: int


class System:
    """One set-up, for any number of solves.

    Attributes:
        solver: The one that each solve starts with.
    """

    def __init__(self, surfaces: Surfaces, conductivity: Array, settings: Settings) -> None:
        self._keep = keep = Keeper()
        self._surfaces, self._settings = surfaces, settings
        self._junctions = Junctions(surfaces)
        self.materials = materials = Materials(surfaces, conductivity)
        self._hierarchy: tuple[Hierarchy, Solver] | None = None
        kind = FORMULATIONS[settings.formulation]
        self._is_extreme = materials.contrast > _EXTREME and issubclass(kind, CircuitFormulation)
        if not issubclass(kind, CircuitFormulation):
            _check_plain_contrast(materials, settings.formulation)
        try:
            self.formulation = kind(surfaces, materials.conductivity, settings.method, keep)
            if self._is_extreme:
                self.solver = self._by_islands()[1]
            else:
                self.solver = self._new_solver(self.formulation.defaults())
                self._set_up()
        except Exception:
            self.destroy()
            raise

    def _new_solver(self, defaults: Options, **arguments: int) -> Solver:
        comm, settings = self._surfaces.stars.comm, self._settings
        return self._keep(Solver(comm, defaults, settings.prefix, settings.options, **arguments))

    def _set_up(self) -> None:
        self.formulation.set_up(self.solver.ksp)
        self._preconditioner = self.solver.ksp.getPC().getType()

    def _by_islands(self) -> tuple[Hierarchy, Solver]:
        """The system in the unknowns of its islands, and its solver, built on first use."""
        assert isinstance(self.formulation, CircuitFormulation)
        if self._hierarchy is None:
            circuit = self.formulation.circuit(self._keep)
            hierarchy = Hierarchy(circuit, self.materials.weakest, self._keep)
            # Only the energy weighs a good conductor's residual as conjugate gradients do.
            solver = self._new_solver(MULTIGRID_AT_JUMPS, norm=PETSc.KSP.NormType.NATURAL)
            solver.ksp.setOperators(hierarchy.matrix)
            self._hierarchy = hierarchy, solver
        return self._hierarchy

    def solve(self, values: Sequence[Field], source: Field) -> Result:
        """Solve with a value for each boundary."""
        formulation = self.formulation
        if not self.solver.ksp:
            raise RuntimeError("the problem has been destroyed")
        excitation = Excitation(self._surfaces, values, source, nodal=formulation.nodal)
        self._junctions.warn_of_shorts(excitation)
        self.materials.check(excitation)
        formulation.bodies.balance(excitation, evenly=not self._is_extreme)
        if self._is_extreme:
            return self._solve_by_islands(excitation, 0)
        if self.solver.ksp.getPC().getType() != self._preconditioner:  # changed through `ksp`
            self._set_up()
        if self.materials.contrast > _ORDINARY and isinstance(formulation, CircuitFormulation):
            return self._solve_and_check(formulation, excitation)
        return self._result(excitation, formulation.solve(excitation, self.solver), self.solver)

    def _result(self, excitation: Excitation, outcome: Outcome, solver: Solver) -> Result:
        surfaces = self._surfaces
        currents = surfaces.totals(outcome.side_currents)
        currents[surfaces.floating_labels] = excitation.currents
        power = float(total(surfaces.stars.comm, outcome.power))
        return Result(excitation, outcome, currents, power, solver.iterations)

    def _solve_and_check(self, formulation: CircuitFormulation, excitation: Excitation) -> Result:
        """A plain solve, unless what it leaves over is large beside some current or potential."""
        surfaces, solver, state = self._surfaces, self.solver, formulation.start(excitation)
        comm, matrix = surfaces.stars.comm, solver.ksp.getOperators()[0]
        potentials, residual = solver.balance(state.imbalance, state.correct)
        result = self._result(excitation, formulation.outcome(excitation, state), solver)

        tolerance = _MOST_LOSS * solver.ksp.getTolerances()[0]
        held = surfaces.totals(1.0 * surfaces.potential) > 0
        least = np.abs(result.currents[held]).min(initial=np.inf)
        # Where the potential crosses zero, the second term is the drop to the next node.
        sizes = np.abs(potentials) + np.abs(apply(matrix, np.abs(potentials))) / diagonal(matrix)
        errors = np.abs(solver.estimate(residual)) * (sizes > 0)
        if total(comm, np.abs(residual).sum()) <= tolerance * least and not anywhere(
            comm, errors > tolerance * sizes / 2
        ):
            return result
        return self._solve_by_islands(excitation, result.iterations)

    def _solve_by_islands(self, excitation: Excitation, iterations: int) -> Result:
        assert isinstance(self.formulation, CircuitFormulation)
        hierarchy, solver = self._by_islands()
        state = self.formulation.start(excitation)
        settled = hierarchy.settle(state, solver, slack(excitation))
        result = self._result(excitation, self.formulation.outcome(excitation, state), solver)
        currents = np.where(np.isnan(settled.currents), result.currents, settled.currents)
        currents[np.abs(currents) <= settled.leakage] = 0
        power = result.power * (result.power > settled.leakage * settled.span)
        iterations += result.iterations
        return result._replace(currents=currents, power=power, iterations=iterations)

    def drive(self, *labels: int) -> Result:
        """Solve with 1 on some boundaries, 0 on all others and no source."""
        values = [float(label in labels) for label in range(len(self._surfaces.names))]
        return self.solve(values, None)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._keep.destroy()


def _check_plain_contrast(materials: Materials, name: str) -> None:
    advice = 'use "dsp", "mh" or "sp"'
    if materials.has_insulators:
        raise ValueError(f'formulation "{name}" cannot express a conductivity of zero; {advice}')
    if materials.contrast > 1e7:
        warn(
            f'at a contrast of {materials.contrast:.0e}, formulation "{name}" can lose all digits '
            f"of small currents and of floating conductors' potentials; {advice}"
        )
