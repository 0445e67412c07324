"""Sets a formulation up, and solves it in the way that its contrast needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..._collective import global_sum, warn
from ..._types import Array, Field, Options
from ...linalg.matrices import PETScStack
from ...linalg.solver import Solver
from ..conductivity import Conductivity
from ..electrodes.excitation import Excitation
from ..electrodes.free_bodies import slack
from ..electrodes.junctions import Junctions
from ..electrodes.patches import Patches
from ..locating import Locator
from ..reconstruction import Reconstruction
from ..volume.densities import Reaction
from ..volume.load import Load
from . import pinned
from .checked_solve import solve_and_check
from .contrast import Materials
from .hierarchy import Hierarchy
from .protocol import CircuitFormulation, Formulation, Outcome

#: Up to the first contrast a plain solve is accurate, and up to the second it is tried and checked.
_ORDINARY, _EXTREME = 2e3, 2e8


class Settings(NamedTuple):
    """The choices of `PoissonProblem` that are not about the physics."""

    formulation: type[Formulation]
    method: str
    prefix: str | None
    options: Options | None
    #: That of the mesh which the problem's was refined from, or None.
    origin: Locator | None = None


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


class Driver:
    """One set-up, for any number of solves.

    Attributes:
        solver: The one that each solve starts with.
        reaction: As given.
        reconstruction: Reads the potential at points, and feeds point sources.
    """

    def __init__(
        self,
        patches: Patches,
        conductivity: Conductivity,
        settings: Settings,
        reaction: Reaction | None = None,
    ) -> None:
        self._keep = keep = PETScStack()
        self._patches, self._settings = patches, settings
        self._junctions = Junctions(patches)
        self.materials = materials = Materials(patches, conductivity)
        self._by_islands: tuple[Hierarchy, Solver] | None = None
        kind = settings.formulation
        self._contrast, self.reaction = materials.contrast, reaction
        self.reconstruction = Reconstruction(
            patches, materials, kind.degrees[0], kind.nodal, settings.origin
        )
        masses = None if reaction is None else reaction.masses
        if not issubclass(kind, CircuitFormulation):
            _check_plain_contrast(materials, kind.name)
            self._contrast = 1.0
        try:
            self.formulation = kind(patches, materials.conductivity, masses, settings.method, keep)
            self._contrast = max(
                self._contrast, materials.strongest / self.formulation.bodies.weakest_hold
            )
            if self._contrast > _EXTREME:
                self.solver = self._islands()[1]
            else:
                self.solver = self._new_solver(PETSc.KSP.NormType.UNPRECONDITIONED)
                self.formulation.set_up(self.solver.ksp)
            self._preconditioner = self.solver.ksp.getPC().getType()
        except Exception:
            self.destroy()
            raise

    @property
    def _circuit(self) -> CircuitFormulation:
        assert isinstance(self.formulation, CircuitFormulation)
        return self.formulation

    def _new_solver(self, norm: int) -> Solver:
        comm, defaults = self._patches.grid.comm, self.formulation.defaults()
        prefix, options = self._settings.prefix, self._settings.options
        return self._keep(Solver(comm, defaults, prefix, options, norm=norm))

    def _islands(self) -> tuple[Hierarchy, Solver]:
        """The system in the unknowns of its islands, and its solver, built on first use."""
        if self._by_islands is None:
            circuit = self._circuit.circuit(self._keep)
            hierarchy = Hierarchy(circuit, self.materials.negligible, self._keep)
            # Only the energy weighs a good conductor's residual as conjugate gradients do.
            solver = self._new_solver(PETSc.KSP.NormType.NATURAL)
            pinned.set_up(solver.ksp, hierarchy, self._circuit)
            self._by_islands = hierarchy, solver
        return self._by_islands

    def _follow_preconditioner(self) -> None:
        """Set up again if the user has changed its type through the KSP."""
        ksp = self.solver.ksp
        if ksp.getPC().getType() != self._preconditioner:
            if self._contrast > _EXTREME:
                pinned.set_up(ksp, self._islands()[0], self._circuit)
            else:
                self.formulation.set_up(ksp)
            self._preconditioner = ksp.getPC().getType()

    def solve(
        self,
        values: Sequence[Field],
        source: Field,
        impressed: Field = None,
        guess: Array | None = None,
    ) -> Result:
        """Solve with a value for each boundary. The guess is that of `Excitation`."""
        if not self.solver.ksp:
            raise RuntimeError("the problem has been destroyed")
        self._follow_preconditioner()
        load = Load(self.reconstruction, source, impressed, self.reaction is not None)
        excitation = Excitation(self._patches, values, load, self.formulation.degrees[1])
        excitation.guess = guess
        self._junctions.warn_of_shorts(excitation)
        self.materials.check(load.gross, excitation.inflow)
        result = self._solve(excitation)
        if self.reaction is not None and load.amounts is not None:
            held = excitation.fitted[self._patches.potential]
            inflow = np.append(excitation.inflow, excitation.currents)
            self.reaction.check_range(result.outcome.potential, load.amounts, held, inflow)
        return result

    def _solve(self, excitation: Excitation) -> Result:
        self.formulation.bodies.balance(excitation, evenly=self._contrast <= _EXTREME)
        if self._contrast > _EXTREME:
            return self._solve_by_islands(excitation, 0)
        outcome: Outcome | None
        if self._contrast <= _ORDINARY:
            outcome = self.formulation.solve(excitation, self.solver)
        elif (outcome := solve_and_check(self._circuit, excitation, self.solver)) is None:
            return self._solve_by_islands(excitation, self.solver.iterations)
        return self._result(excitation, outcome, self.solver.iterations)

    def _result(self, excitation: Excitation, outcome: Outcome, iterations: int) -> Result:
        patches = self._patches
        currents = patches.totals(outcome.side_currents)
        currents[patches.floating_labels] = excitation.currents
        power, u = outcome.power, outcome.potential
        if (reaction := self.formulation.reaction) is not None:
            power += np.einsum("ci,cij,cj->", u, reaction[: len(u)], u)
        power = float(global_sum(patches.grid.comm, power))
        return Result(excitation, outcome, currents, power, iterations)

    def _solve_by_islands(self, excitation: Excitation, iterations: int) -> Result:
        hierarchy, solver = self._islands()
        state = self._circuit.start(excitation)
        settled = hierarchy.settle(
            state, solver, slack(excitation), 2 if excitation.load.impressed else 1
        )
        outcome = self._circuit.outcome(excitation, state)
        result = self._result(excitation, outcome, iterations + solver.iterations)
        # The currents of the other boundaries are given.
        currents, held = result.currents.copy(), self._patches.potential_labels
        found = np.where(np.isnan(settled.currents), currents, settled.currents)[held]
        currents[held] = np.where(np.abs(found) > settled.leakage, found, 0.0)
        power = result.power * (result.power > settled.leakage * settled.span)
        return result._replace(currents=currents, power=power)

    def drive(self, *labels: int, guess: Array | None = None) -> Result:
        """Solve with 1 on some boundaries, 0 on all others and no source."""
        values = [float(label in labels) for label in range(len(self._patches.names))]
        return self.solve(values, None, guess=guess)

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
