"""Stationary conduction, electrostatics, Darcy flow: one problem, five formulations."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from .._collective import anywhere, choice, collective
from .._types import Array, Field, Options
from ..grid.spaces import cell_function, vertex_function
from ..grid.stars import Stars
from ..linalg.matrices import Keeper
from ..mass.blocks import METHODS
from ..mass.coefficients import cell_tensors
from ..mass.watch import Watch
from .boundaries import Boundary, Floating, Flux, Potential
from .junctions import Junctions
from .surfaces import Surfaces, contact_resistance
from .system import FORMULATIONS, Settings, System

_UNCHANGED: Any = object()


@dataclasses.dataclass(frozen=True)
class PoissonSolution:
    """The result of one solve. Its numbers are equal on every rank.

    Attributes:
        potential: DG0 for ``dsp``, ``mh`` and ``vp``. P1 for ``sp`` and ``dvp``, or DG1 if a
            sheet has a contact resistance.
        flux: ``-coefficient * grad(u)``. RT 1 for ``dsp``, ``mh`` and ``vp``, discontinuous if
            an electrode lies inside the mesh. A DG0 vector for ``sp`` and ``dvp``.
        currents: Into the domain through each boundary.
        potentials: That of each electrode; the mean over a `Flux` or a varying `Potential`.
        power: Dissipated in the domain and in contact resistances.
        iterations: Of the linear solver.
    """

    potential: fem.Function
    flux: fem.Function
    currents: dict[Any, float]
    potentials: dict[Any, float]
    power: float
    iterations: int


class Bounds(NamedTuple):
    """A lower and an upper bound."""

    lower: float
    upper: float


class PoissonProblem:
    """``-div(coefficient * grad(u)) = source``. Facets that no boundary names are insulating.

    A body that no `Potential` reaches gets a potential of zero mean. All methods are collective.
    The problem is a context manager that calls `destroy`.

    Args:
        mesh: A mesh of tetrahedra.
        coefficient: Conductivity, permittivity or permeability, as in `assemble_inverse_mass`,
            or zero for a perfect insulator. It is read once; see `update`.
        boundaries: A `Potential`, `Flux` or `Floating` for each name.
        source: A number, a Constant, a Function, a UFL expression or a callable of x.
        formulation: ``"dsp"`` (dual scalar potential), ``"mh"`` (mixed-hybrid), ``"sp"`` (nodal),
            ``"vp"`` (vector potential) or ``"dvp"`` (its dual).
        method: Of the inverse mass matrix, for ``dsp`` and ``dvp``.
        petsc_options_prefix: Of the KSP's options in PETSc's database and on the command line.
        petsc_options: Options of the KSP, without the prefix. They overrule all others.

    Attributes:
        boundaries: As given. Their values may change between solves.
        source: As given. It may change between solves.
    """

    def __init__(
        self,
        mesh: Mesh,
        coefficient: Field = 1.0,
        boundaries: Mapping[Any, Boundary] | None = None,
        source: Field = None,
        formulation: str = "dsp",
        method: str = "hybrid",
        *,
        petsc_options_prefix: str | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        stars = Stars(mesh)
        with collective(mesh.comm):
            choice("formulation", formulation, FORMULATIONS)
            choice("method", method, METHODS)
            if not isinstance(boundaries, Mapping | None):
                raise TypeError(f"boundaries must be a dictionary, not {type(boundaries).__name__}")
        self.mesh = mesh
        self.boundaries = dict(boundaries or {})
        self.source = source
        self._settings = Settings(formulation, method, petsc_options_prefix, petsc_options)
        self._read(stars, coefficient)

    def _read(self, stars: Stars, coefficient: Field) -> None:
        """Set up. If that fails, nothing has changed."""
        conductivity = cell_tensors(stars, coefficient, or_zero=True)
        surfaces = Surfaces(stars, self.boundaries)
        self._system = System(surfaces, conductivity, self._settings)
        self._coefficient, self._conductivity, self._surfaces = coefficient, conductivity, surfaces
        self._layout = {name: _layout(name, item) for name, item in self.boundaries.items()}
        self._watch = Watch(stars, {"the coefficient": coefficient})

    def update(self, *, coefficient: Field = _UNCHANGED) -> None:
        """Read the coefficient, the mesh's coordinates and `boundaries` again.

        The topology is reused. The matrices and `ksp` are new, with the same options.

        Args:
            coefficient: One that replaces the problem's.
        """
        old = self._system
        if not old.solver.ksp:
            raise RuntimeError("the problem has been destroyed")
        coefficient = self._coefficient if coefficient is _UNCHANGED else coefficient
        self._read(self._surfaces.stars.moved(), coefficient)
        old.destroy()

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc solver."""
        return self._system.solver.ksp

    def solve(
        self, values: Mapping[Any, Field] | None = None, *, source: Field = _UNCHANGED
    ) -> PoissonSolution:
        """Solve. Later calls reuse the matrices and the preconditioner.

        Args:
            values: For this solve only, the potential, current density or total current of
                some boundaries, by name.
            source: For this solve only, another source.
        """
        surfaces, stars = self._surfaces, self._surfaces.stars
        formulation = self._system.formulation
        source = self.source if source is _UNCHANGED else source
        self._watch.check()
        result = self._system.solve(self._values(values or {}), source)
        excitation, outcome = result.excitation, result.outcome

        if formulation.nodal:
            means = formulation.bodies.means(outcome.potential.mean(axis=1))
            corners = outcome.potential - means[:, None]
            potential = vertex_function(stars, corners, "potential", broken=formulation.broken)
        else:
            means = formulation.bodies.means(outcome.potential)
            potential = cell_function(stars, outcome.potential - means, "potential")
        on_sides = outcome.side_potentials[surfaces.owned] - means[surfaces.cell[surfaces.owned]]
        areas = surfaces.areas[surfaces.owned]
        potentials = surfaces.totals(on_sides * areas) / surfaces.totals(areas)
        for label, name in enumerate(surfaces.names):
            if isinstance(self.boundaries[name], Potential) and not callable(
                excitation.values[label]
            ):
                potentials[label] = excitation.values[label]
        return PoissonSolution(
            potential,
            self._system.materials.without_leakage(outcome.flux()),
            dict(zip(surfaces.names, map(float, result.currents), strict=True)),
            dict(zip(surfaces.names, map(float, potentials), strict=True)),
            result.power,
            result.iterations,
        )

    def conductance_matrix(self, names: Sequence[Any]) -> Array:
        """The current into each named electrode (rows) with each in turn at 1 (columns).

        The other named electrodes and all other `Potential` boundaries are at 0. Other `Floating`
        electrodes float with no current. Sources and `Flux` values are left out. With a
        permittivity as the coefficient this is Maxwell's capacitance matrix. One set-up serves
        all columns: the problem's own, unless a named electrode is `Floating`.
        """
        labels = self._terminals(names)
        self._watch.check()
        surfaces = self._with_terminals(names)
        with Keeper() as keep:
            system = self._system
            if surfaces is not self._surfaces:
                system = keep(System(surfaces, self._conductivity, self._settings))
            matrix = np.empty((len(labels), len(labels)))
            for column, label in enumerate(labels):
                matrix[:, column] = system.drive(label).currents[labels]
        return matrix

    def bounds(self, terminal: Any = None) -> Bounds:
        """Bounds on the conductance between one electrode and all other `Potential` boundaries.

        The mixed-hybrid formulation gives the lower and the nodal one the upper, whichever this
        problem uses. They bound the exact value for the mesh's polyhedron and cellwise
        coefficient, up to the solver's tolerance. `Floating` electrodes float with no current;
        sources and `Flux` values are left out.

        Args:
            terminal: The electrode's name. By default the `Potential` boundaries must have just
                two values, and those at the higher are the terminal.
        """
        names = self._higher_electrodes() if terminal is None else [terminal]
        labels = self._terminals(names)
        self._watch.check()
        surfaces = self._with_terminals(names)
        live = np.isin(surfaces.label, labels)
        if not anywhere(self.mesh.comm, surfaces.potential & ~live):
            raise ValueError("bounds need two terminals, and there is no other Potential boundary")
        if shorts := Junctions(surfaces).shorts(1.0 * live[:, None]):
            raise ValueError(f"the electrodes {shorts}, so the conductance has no sure bounds")
        powers = []
        for formulation in ("mh", "sp"):
            with Keeper() as keep:
                settings = self._settings._replace(formulation=formulation)
                system = keep(System(surfaces, self._conductivity, settings))
                powers.append(system.drive(*labels).power)
        return Bounds(*powers)

    def destroy(self) -> None:
        """Free the PETSc objects. Solutions stay valid."""
        self._system.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def _check_names(self, names: Any) -> None:
        for name in names:
            if name not in self._layout:
                raise ValueError(f"unknown boundary {name!r}; the problem has {list(self._layout)}")

    def _values(self, replaced: Mapping[Any, Field]) -> list[Field]:
        with collective(self.mesh.comm):
            self._check_names(replaced)
            if {
                name: _layout(name, item) for name, item in self.boundaries.items()
            } != self._layout:
                raise ValueError(
                    "only the values of boundaries may change between solves; other facets, "
                    "kinds or contact resistances need update()"
                )
        own = {
            name: item.current if isinstance(item, Floating) else item.value
            for name, item in self.boundaries.items()
        }
        return [replaced.get(name, own[name]) for name in self._surfaces.names]

    def _terminals(self, names: Sequence[Any]) -> list[int]:
        with collective(self.mesh.comm):
            if isinstance(names, str):
                raise TypeError(f"expected a list of boundary names, not the string {names!r}")
            self._check_names(names)
            if len(set(names)) < len(names):
                raise ValueError(f"a terminal is named twice in {list(names)}")
            for name in names:
                if isinstance(self.boundaries[name], Flux):
                    raise ValueError(
                        f"boundary {name!r} is a Flux; a terminal must be an electrode"
                    )
        return [self._surfaces.names.index(name) for name in names]

    def _with_terminals(self, names: Sequence[Any]) -> Surfaces:
        """The surfaces, with the named floating electrodes held at a potential instead."""
        held = {
            name: Potential(item.facets, 0.0, item.contact_resistance)
            for name, item in self.boundaries.items()
            if name in names and isinstance(item, Floating)
        }
        return Surfaces(self._surfaces.stars, self.boundaries | held) if held else self._surfaces

    def _higher_electrodes(self) -> list[Any]:
        levels = {
            name: item.value.value.item() if isinstance(item.value, fem.Constant) else item.value
            for name, item in self.boundaries.items()
            if isinstance(item, Potential)
        }
        if any(map(callable, levels.values())) or len(set(levels.values())) != 2:
            if len(levels) == 2:
                return list(levels)[:1]
            raise ValueError(
                "bounds need two terminals: Potential boundaries at just two constant values, "
                "or the name of one electrode to measure against the others"
            )
        top = max(np.real(level) for level in levels.values())
        return [name for name, level in levels.items() if level == top]


def _layout(name: Any, boundary: Boundary) -> tuple[type, bytes, float]:
    """All of a boundary that the matrices depend on."""
    facets = np.asarray(boundary.facets, dtype=np.int64).tobytes()
    return type(boundary), facets, contact_resistance(name, boundary)
