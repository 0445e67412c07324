"""A formulation together with its solver."""

from collections.abc import Sequence
from typing import NamedTuple

from .._types import Array, Field, Options
from ..linalg.matrices import Keeper
from ..linalg.solver import Solver
from .dsp import DualScalarPotential
from .excitation import Excitation
from .formulation import Formulation, Outcome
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


class Settings(NamedTuple):
    """The choices of `PoissonProblem` that are not about the physics."""

    formulation: str
    method: str
    prefix: str | None
    options: Options | None


class System:
    """One set-up, for any number of solves."""

    def __init__(self, surfaces: Surfaces, conductivity: Array, settings: Settings) -> None:
        self._keep = keep = Keeper()
        self._surfaces = surfaces
        kind = FORMULATIONS[settings.formulation]
        try:
            self.formulation = kind(surfaces, conductivity, settings.method, keep)
            comm, defaults = surfaces.stars.comm, self.formulation.defaults()
            self.solver = keep(Solver(comm, defaults, settings.prefix, settings.options))
            self._set_up()
        except Exception:
            self.destroy()
            raise

    def _set_up(self) -> None:
        self.formulation.set_up(self.solver.ksp)
        self._preconditioner = self.solver.ksp.getPC().getType()

    def solve(self, values: Sequence[Field], source: Field) -> tuple[Excitation, Outcome]:
        """Solve with a value for each boundary."""
        if not self.solver.ksp:
            raise RuntimeError("the problem has been destroyed")
        if self.solver.ksp.getPC().getType() != self._preconditioner:  # changed through `ksp`
            self._set_up()
        excitation = Excitation(self._surfaces, values, source, nodal=self.formulation.nodal)
        self.formulation.bodies.balance(excitation)
        return excitation, self.formulation.solve(excitation, self.solver)

    def drive(self, *labels: int) -> Outcome:
        """Solve with 1 on some boundaries, 0 on all others and no source."""
        values = [float(label in labels) for label in range(len(self._surfaces.names))]
        return self.solve(values, None)[1]

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._keep.destroy()
