"""Sets a formulation up, and solves it in the way that its contrast needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..._collective import global_sum, warn
from ..._types import Array, Field, Options
from ...linalg.matrices import PETScStack
from ...linalg.solver import Solver
from ..loads.excitation import Excitation
from ..loads.junctions import Junctions
from ..loads.null_space import compatibility_tolerance
from ..loads.volume import VolumeLoad
from ..model.boundary_facets import BoundaryFacets
from ..model.conductivity import Conductivity
from ..model.contrast import (
    EXTREME_CONTRAST,
    MODERATE_CONTRAST,
    UNDEFLATED_CONTRAST,
    RegularisedConductivity,
)
from ..model.densities import Reaction
from ..points.locating import Locator
from ..points.reconstruction import Reconstruction
from . import deflated_pc
from .checked_solve import solve_and_check
from .deflation import Deflation
from .formulation import CircuitFormulation, Formulation, LocalSolution


class Settings(NamedTuple):
    """The choices of `PoissonProblem` that are not about the physics."""

    formulation: type[Formulation]
    method: str
    prefix: str | None
    options: Options | None
    #: That of the mesh which the problem's was refined from, or None.
    origin: Locator | None = None


class GlobalSolution(NamedTuple):
    """One solve, with the numbers that all ranks share.

    Attributes:
        excitation: Its data.
        local: This rank's share of its fields.
        currents: Into the domain through each boundary.
        power: The whole dissipation.
        iterations: Of all linear solves.
    """

    excitation: Excitation
    local: LocalSolution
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
        boundary: BoundaryFacets,
        conductivity: Conductivity,
        settings: Settings,
        reaction: Reaction | None = None,
    ) -> None:
        self._keep = keep = PETScStack()
        self._boundary, self._settings = boundary, settings
        self._junctions = Junctions(boundary)
        self.regularised = regularised = RegularisedConductivity(boundary, conductivity)
        self._deflated: tuple[Deflation, Solver] | None = None
        kind = settings.formulation
        self._contrast, self.reaction = regularised.contrast, reaction
        self.reconstruction = Reconstruction(
            boundary, regularised, kind.degrees[0], kind.nodal, settings.origin
        )
        masses = None if reaction is None else reaction.masses
        if not issubclass(kind, CircuitFormulation):
            _check_plain_contrast(regularised, kind.name)
            self._contrast = 1.0
        try:
            self.formulation = kind(
                boundary, regularised.conductivity, masses, settings.method, keep
            )
            self._contrast = max(
                self._contrast, regularised.strongest / self.formulation.null_space.weakest_hold
            )
            if self._contrast > EXTREME_CONTRAST:
                self.solver = self._deflation()[1]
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
        comm, defaults = self._boundary.grid.comm, self.formulation.defaults()
        prefix, options = self._settings.prefix, self._settings.options
        return self._keep(Solver(comm, defaults, prefix, options, norm=norm))

    def _deflation(self) -> tuple[Deflation, Solver]:
        """Return the deflated system and its solver, which are built on first use."""
        if self._deflated is None:
            circuit = self._circuit.circuit(self._keep)
            deflation = Deflation(circuit, self.regularised.negligible, self._keep)
            # Only the energy weighs a good conductor's residual as conjugate gradients do.
            solver = self._new_solver(PETSc.KSP.NormType.NATURAL)
            deflated_pc.set_up(solver.ksp, deflation, self._circuit)
            self._deflated = deflation, solver
        return self._deflated

    def _follow_preconditioner(self) -> None:
        """Set up again if the user has changed its type through the KSP."""
        ksp = self.solver.ksp
        if ksp.getPC().getType() != self._preconditioner:
            if self._contrast > EXTREME_CONTRAST:
                deflated_pc.set_up(ksp, self._deflation()[0], self._circuit)
            else:
                self.formulation.set_up(ksp)
            self._preconditioner = ksp.getPC().getType()

    def solve(
        self,
        values: Sequence[Field],
        source: Field,
        impressed: Field = None,
        guess: Array | None = None,
    ) -> GlobalSolution:
        """Solve with a value for each boundary. The guess is that of `Excitation`."""
        if not self.solver.ksp:
            raise RuntimeError("the problem has been destroyed")
        self._follow_preconditioner()
        load = VolumeLoad(self.reconstruction, source, impressed, self.reaction is not None)
        excitation = Excitation(self._boundary, values, load, self.formulation.degrees[1])
        excitation.guess = guess
        self._junctions.warn_of_shorts(excitation)
        self.regularised.check(load.gross, excitation.inflow)
        result = self._solve(excitation)
        if self.reaction is not None and load.amounts is not None:
            held = excitation.fitted[self._boundary.potential]
            inflow = np.append(excitation.inflow, excitation.currents)
            self.reaction.check_range(result.local.potential, load.amounts, held, inflow)
        return result

    def _solve(self, excitation: Excitation) -> GlobalSolution:
        self.formulation.null_space.make_compatible(
            excitation, evenly=self._contrast <= EXTREME_CONTRAST
        )
        if self._contrast > EXTREME_CONTRAST:
            return self._solve_deflated(excitation, 0)
        local: LocalSolution | None
        if self._contrast <= MODERATE_CONTRAST:
            local = self.formulation.solve(excitation, self.solver)
        elif (local := solve_and_check(self._circuit, excitation, self.solver)) is None:
            return self._solve_deflated(excitation, self.solver.iterations)
        return self._result(excitation, local, self.solver.iterations)

    def _result(
        self, excitation: Excitation, local: LocalSolution, iterations: int
    ) -> GlobalSolution:
        boundary = self._boundary
        currents = boundary.totals(local.side_currents)
        currents[boundary.floating_labels] = excitation.currents
        lost, u = local.dissipation, local.potential
        power = lost.bulk + lost.on_sides[boundary.owned].sum()
        power += lost.on_joints[boundary.joints.owned].sum()
        if (reaction := self.formulation.reaction) is not None:
            power += np.einsum("ci,cij,cj->", u, reaction[: len(u)], u)
        power = float(global_sum(boundary.grid.comm, power))
        return GlobalSolution(excitation, local, currents, power, iterations)

    def _solve_deflated(self, excitation: Excitation, iterations: int) -> GlobalSolution:
        deflation, solver = self._deflation()
        iterate = self._circuit.start(excitation)
        deflated = deflation.solve(
            iterate,
            solver,
            compatibility_tolerance(excitation),
            2 if excitation.load.impressed else 1,
        )
        local = self._circuit.local_solution(excitation, iterate)
        result = self._result(excitation, local, iterations + solver.iterations)
        # The currents of the other boundaries are given.
        currents, held = result.currents.copy(), self._boundary.potential_labels
        found = np.where(np.isnan(deflated.currents), currents, deflated.currents)[held]
        currents[held] = np.where(np.abs(found) > deflated.leakage, found, 0.0)
        power = result.power if result.power > deflated.leakage * deflated.span else 0.0
        return result._replace(currents=currents, power=power)

    def unit_solve(self, *labels: int, guess: Array | None = None) -> GlobalSolution:
        """Solve with 1 on some boundaries, 0 on all others and no source."""
        values = [float(label in labels) for label in range(len(self._boundary.names))]
        return self.solve(values, None, guess=guess)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._keep.destroy()


def _check_plain_contrast(regularised: RegularisedConductivity, name: str) -> None:
    """Refuse insulators and warn of a high contrast, for a formulation with no deflation."""
    advice = 'use "dsp", "mh" or "sp"'
    if regularised.has_insulators:
        raise ValueError(f'formulation "{name}" cannot express a conductivity of zero; {advice}')
    if regularised.contrast > UNDEFLATED_CONTRAST:
        warn(
            f'at a contrast of {regularised.contrast:.0e}, formulation "{name}" can lose all '
            f"digits of small currents and of floating conductors' potentials; {advice}"
        )
