"""Stationary conduction, electrostatics, Darcy flow: one problem, five formulations."""

import copy
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from .._collective import choice, collective, global_any, positive_number, warn, whole_number
from .._types import Array, Field, Options
from ..elements.public import checked_degree
from ..grid.facets import mark_cells
from ..grid.local import LocalGrid
from ..grid.periodic import Periodic
from ..grid.plane import simplex_of
from ..grid.refinement import ParentMap
from ..grid.spaces import cell_function
from ..linalg.matrices import PETScStack
from ..mass.blocks import METHODS
from ..mass.cell_arrays import as_field
from ..mass.changes import ChangeDetector
from ..mass.sampling import is_cellwise, is_sampled
from .accuracy.adaptive import Adaptation, Pass, Stalled, TensorPass
from .accuracy.bounds import Bounds, bound_conductances
from .accuracy.effective import bound_tensor, unit_cell
from .accuracy.inheritance import InheritedFunction, inherited
from .accuracy.marking import affordable_cells
from .accuracy.moving import moved_boundaries
from .accuracy.refinement import EffectiveTensor, Refinement, ToleranceError
from .accuracy.settling import Shares
from .formulations import FORMULATIONS, REVOLVED
from .loads.volume import parts_of
from .model.boundaries import Boundary, Floating, Interface, Potential
from .model.conductivity import Conductivity
from .model.densities import SOURCE, Reaction
from .model.terminals import Boundaries, Terminals, cells_of, higher_electrodes, holding
from .solution import PoissonSolution, solution_of
from .solving.driver import Driver, Settings

_UNCHANGED: Any = object()

_Result = TypeVar("_Result", bound=Refinement)


def _interfaces(boundaries: Boundaries) -> dict[Any, Interface]:
    return {name: each for name, each in boundaries.items() if isinstance(each, Interface)}


class PoissonProblem:
    """``-div(coefficient * (grad(u) - impressed)) + reaction * u = source``.

    Facets that no boundary names are insulating. A body that no `Potential` reaches, and that has
    no reaction, gets a potential of zero mean. All methods are collective. The problem is a
    context manager that calls `destroy`.

    Args:
        mesh: Of tetrahedra, or of triangles in a plane; then currents, powers and conductances
            are per unit depth, unless it is ``axisymmetric``.
        coefficient: Conductivity, permittivity or permeability, as in `assemble_inverse_mass`,
            or zero for a perfect insulator. It is read once; see `update`.
        boundaries: A `Potential`, `Flux`, `Floating`, `Interface` or `Periodic` for each name.
        source: A number, a Constant, a Function, a UFL expression, a callable of x, an array with
            a value for each cell, a `PointSource`, or a list of a `PointSource` and other sources.
        formulation: ``"dsp"`` (dual scalar potential), ``"mh"`` (mixed-hybrid), ``"sp"`` (nodal),
            ``"vp"`` (vector potential) or ``"dvp"`` (its dual).
        method: Of the inverse mass matrix, for ``dsp`` and ``dvp``.
        degree: 1, or 2 for ``dsp``, ``mh`` and ``sp``. Degree 2 keeps curved cells, and follows a
            coefficient that varies within a cell.
        reaction: A scalar field that is nowhere negative: absorption, or the storage over the
            time step. It is read once, like the coefficient.
        impressed: A vector field that drives a flux beside the gradient, such as the weight of
            a fluid per volume.
        axisymmetric: Whether the triangles are the half section of a body of revolution, with x
            as the radius. All results are then for the whole body. The axis needs no boundary.
        petsc_options_prefix: Of the KSP's options in PETSc's database and on the command line.
        petsc_options: Options of the KSP, without the prefix. They overrule all others.

    Attributes:
        boundaries: As given. Their values may change between solves.
        source: As given. It may change between solves.
        impressed: As given. It may change between solves.

    Example:
        >>> left = si.Potential(bar.facets("xmin"), 1.0)
        >>> right = si.Potential(bar.facets("xmax"), 0.0)
        >>> problem = si.PoissonProblem(bar.mesh, 2.0, {"left": left, "right": right})
        >>> round(problem.solve().currents["left"], 9)
        2.0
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
        degree: int = 1,
        reaction: Field = None,
        impressed: Field = None,
        axisymmetric: bool = False,
        petsc_options_prefix: str | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        simplex_of(mesh)
        with collective(mesh.comm):
            choice("formulation", formulation, FORMULATIONS[1])
            if formulation not in FORMULATIONS[degree := checked_degree(degree)]:
                raise ValueError(
                    f'formulation "{formulation}" has no degree 2; use "dsp", "mh" or "sp"'
                )
            choice("method", method, METHODS)
            if not isinstance(axisymmetric, bool | np.bool_):
                raise TypeError(f"axisymmetric must be True or False, not {axisymmetric!r}")
            if not isinstance(boundaries, Mapping | None):
                raise TypeError(f"boundaries must be a dictionary, not {type(boundaries).__name__}")
        self.mesh, self.degree = mesh, degree
        self.boundaries = dict(boundaries or {})
        self.source, self.impressed = source, impressed
        kind = FORMULATIONS[degree][formulation]
        kind = REVOLVED.get(kind, kind) if axisymmetric else kind
        self._settings = Settings(kind, method, petsc_options_prefix, petsc_options)
        #: The refinements that led to this mesh.
        self._parent_maps: tuple[ParentMap, ...] = ()
        self._inherited_sources: tuple[InheritedFunction, ...] = ()
        self._read(cells_of(mesh, self.boundaries, degree, axisymmetric), coefficient, reaction)

    def _read(
        self,
        grid: LocalGrid,
        coefficient: Field,
        reaction: Field,
        samples: tuple[Conductivity, Boundaries] | None = None,
    ) -> None:
        """Read the coefficient, the reaction and the boundaries. If that fails, nothing changes.

        Any ``samples`` are the coefficient and the interfaces as a refinement has carried them.
        """
        if grid.is_periodic and (name := self._settings.formulation.name) in ("vp", "dvp"):
            raise ValueError(f'formulation "{name}" has no Periodic sides; use "dsp", "mh" or "sp"')
        given = _interfaces(self.boundaries)
        conductivity, interfaces = samples or (
            Conductivity.read(grid, self._here(coefficient), self.degree),
            {k: Interface(each.facets, self._here(each.resistance)) for k, each in given.items()},
        )
        joints = {f"the resistance of {name!r}": each.resistance for name, each in given.items()}
        terminals = Terminals(grid, self.boundaries, conductivity.cells, interfaces)
        absorption = Reaction.read(
            grid, self._here(reaction), self._settings.formulation.degrees[0]
        )
        self._driver = Driver(terminals.boundary, conductivity, self._settings, absorption)
        self._reaction = reaction
        self._coefficient, self._conductivity = coefficient, conductivity
        self._terminals = terminals
        self._changes = ChangeDetector(
            grid, {"the coefficient": coefficient, "the reaction": reaction, **joints}
        )

    def _here(self, field: Field) -> Field:
        """Return a field on this mesh, from one that may be on an ancestor of it."""
        return inherited(self._parent_maps, field)

    def update(self, *, coefficient: Field = _UNCHANGED, reaction: Field = _UNCHANGED) -> None:
        """Read the coefficient, the reaction, the mesh's coordinates and `boundaries` again.

        The topology is reused. The matrices and `ksp` are new, with the same options.

        Args:
            coefficient: One that replaces the problem's.
            reaction: One that replaces the problem's; None removes it.

        Example:
            >>> left = si.Potential(bar.facets("xmin"), 1.0)
            >>> right = si.Potential(bar.facets("xmax"), 0.0)
            >>> problem = si.PoissonProblem(bar.mesh, 2.0, {"left": left, "right": right})
            >>> problem.update(coefficient=5.0)
            >>> round(problem.solve().power, 9)
            5.0
        """
        old = self._driver
        if not old.solver.ksp:
            raise RuntimeError("the problem has been destroyed")
        coefficient = self._coefficient if coefficient is _UNCHANGED else coefficient
        reaction = self._reaction if reaction is _UNCHANGED else reaction
        grid = self._terminals.boundary.grid
        if grid.is_periodic or any(isinstance(each, Periodic) for each in self.boundaries.values()):
            grid = cells_of(self.mesh, self.boundaries, self.degree, grid.revolution is not None)
        else:
            grid = grid.moved()
        self._read(grid, coefficient, reaction)
        old.destroy()

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc solver."""
        return self._driver.solver.ksp

    def solve(
        self, values: Mapping[Any, Field] | None = None, *, source: Field = _UNCHANGED
    ) -> PoissonSolution:
        """Solve. Later calls reuse the matrices and the preconditioner.

        Args:
            values: For this solve only, the potential, current density or total current of
                some boundaries, by name.
            source: For this solve only, another source.

        Returns:
            The potential, the flux, and the current through each boundary.

        Example:
            >>> left = si.Potential(bar.facets("xmin"), 1.0)
            >>> right = si.Potential(bar.facets("xmax"), 0.0)
            >>> problem = si.PoissonProblem(bar.mesh, 2.0, {"left": left, "right": right})
            >>> round(problem.solve({"left": 3.0}).currents["right"], 9)
            -6.0
        """
        self._changes.check()
        given = list(map(self._here, self._terminals.values(self.boundaries, values or {})))
        for each in self._inherited_sources:
            each.refresh()
        source = self._here(self.source if source is _UNCHANGED else source)
        result = self._driver.solve(given, source, self._here(self.impressed))
        return solution_of(self._driver, result)

    def conductance_matrix(self, names: Sequence[Any]) -> Array:
        """Find the currents into some electrodes, with each of them in turn at 1.

        The other named electrodes and all other `Potential` boundaries are at 0. Other `Floating`
        electrodes float with no current. Sources, `Flux` values and an impressed field are left
        out; a reaction counts. With a permittivity as the coefficient this is Maxwell's capacitance
        matrix. One set-up serves all columns: the problem's own, unless a named one is `Floating`.

        Args:
            names: Of `Potential` or `Floating` boundaries.

        Returns:
            A square array. Entry (i, j) is the current into electrode i with electrode j at 1.

        Example:
            >>> left = si.Potential(bar.facets("xmin"), 1.0)
            >>> right = si.Potential(bar.facets("xmax"), 0.0)
            >>> problem = si.PoissonProblem(bar.mesh, 2.0, {"left": left, "right": right})
            >>> problem.conductance_matrix(["left", "right"]).round(9).tolist()
            [[2.0, -2.0], [-2.0, 2.0]]
        """
        boundary, labels = self._terminals.held(self.boundaries, names)
        self._changes.check()
        with PETScStack() as keep:
            driver = self._driver
            if boundary is not self._terminals.boundary:
                driver = keep(Driver(boundary, self._conductivity, self._settings, driver.reaction))
            matrix = np.empty((len(labels), len(labels)))
            for column, label in enumerate(labels):
                matrix[:, column] = driver.unit_solve(label).currents[labels]
        return matrix

    def bounds(self, terminal: Any = None) -> Bounds:
        """Bound the conductance between one electrode and all other `Potential` boundaries.

        A flux gives the lower and a continuous potential the upper, whichever formulation this
        problem uses. They bound the exact value for the mesh's geometry, however loose the solver.
        A coefficient that is known only by samples, such as a callable, gets a warning. `Floating`
        electrodes float with no current; sources and `Flux` values are left out. A reaction or an
        impressed field is refused.

        Args:
            terminal: The electrode's name. By default the `Potential` boundaries must have just
                two values, and those at the higher are the terminal.

        Returns:
            A named pair of the ``lower`` and the ``upper`` bound.

        Example:
            >>> left = si.Potential(bar.facets("xmin"), 1.0)
            >>> right = si.Potential(bar.facets("xmax"), 0.0)
            >>> problem = si.PoissonProblem(bar.mesh, 2.0, {"left": left, "right": right})
            >>> [round(bound, 6) for bound in problem.bounds()]
            [2.0, 2.0]
        """
        self._require_conduction()
        names = higher_electrodes(self.boundaries) if terminal is None else [terminal]
        boundary, labels = self._terminals.held(self.boundaries, names)
        self._changes.check()
        self._warn_of_samples()
        bounds = bound_conductances(
            boundary, self._conductivity, self._settings, self.degree, terminals=[labels]
        )
        return Bounds(bounds.lower.item(), bounds.upper.item())

    def _warn_of_samples(self) -> None:
        if is_sampled(self._coefficient):
            warn(
                "the coefficient is known only by samples, so the bounds are guaranteed for those "
                "and not for what may lie between them, such as a thin layer. Mesh its jumps, and "
                "give it as a number, an array, tags or a DG0 Function"
            )
        for name in self._terminals.boundary.joints.varying:
            warn(
                f"the resistance of {name!r} varies within facets, so the bounds are guaranteed "
                "for its values at their centres and not for the resistance as given"
            )

    def _require_conduction(self) -> None:
        if self._driver.formulation.reaction is not None:
            raise ValueError("bounds do not cover a problem with a reaction")
        if global_any(self.mesh.comm, self.impressed is not None):
            raise ValueError("bounds do not cover a problem with an impressed field")

    def refine_until(
        self,
        tolerance: float,
        terminals: Any = None,
        max_cells: int | None = None,
        *,
        regions: list[Any] | None = None,
        progress: bool | None = None,
    ) -> Refinement:
        """Refine the mesh until `bounds` meet a relative tolerance. This problem stays as it is.

        The guarantee is for the geometry of this mesh, curved at degree 2. The coefficient must be
        constant in each cell; one that is known only by samples gets a warning, as in `bounds`.

        Args:
            tolerance: Of the gap over the lower bound. For entry (i, j) of a matrix it is relative
                to the root of the two diagonal entries.
            terminals: As in `bounds`, or a list of names as in `conductance_matrix`.
            max_cells: By default as many as fit in memory.
            regions: A list of choices of cells, as in `PoissonSolution.power_in`. It then goes on
                until their shares of the power, and those of contacts and interfaces, have settled
                to the tolerance, and small ones to 1 % of themselves. If they do not, it warns.
            progress: Whether each pass prints a line on standard error; by default on a terminal.

        Returns:
            The bounds, and this problem on the last mesh.

        Raises:
            ToleranceError: With the best bounds so far, if it cannot go on.

        Example:
            >>> film = si.Potential(bar.facets("zmax"), 1.0, contact_resistance=1.0)
            >>> ends = {"film": film, "ground": si.Potential(bar.facets("xmin"))}
            >>> found = si.PoissonProblem(bar.mesh, 1.0, ends, degree=2).refine_until(0.01)
            >>> found.lower < found.upper < 1.01 * found.lower
            True
        """
        grid, is_list = self._terminals.boundary.grid, isinstance(terminals, list | tuple)
        with collective(grid.comm):
            if is_list and not terminals:
                raise ValueError("terminals is an empty list")
            if not isinstance(regions, list | None):
                raise TypeError("regions must be a list, with a choice of cells for each region")
        self._require_conduction()
        self._terminals.values(self.boundaries, {})  # refuses a changed layout
        names = [terminals] if terminals is not None else higher_electrodes(self.boundaries)
        names = terminals if is_list else names
        boundary, labels = self._terminals.held(self.boundaries, names)
        groups = [[label] for label in labels] if is_list else [labels]
        bound = functools.partial(bound_conductances, terminals=groups)
        held = holding(self.boundaries, names)
        passes = Adaptation(boundary, held, bound, self._conductivity, self._settings, self.degree)
        if regions is not None:
            marks = [mark_cells(grid, each, "a region") for each in regions]
            passes.shares = Shares(np.array(marks, bool).reshape(len(marks), grid.cells.size).T)

        def shown(each: Pass) -> Pass:
            return each if is_list else Pass(each.cells, each.lower.item(), each.upper.item())

        return self._refined(Refinement, passes, shown, tolerance, max_cells, progress)

    def homogenize(
        self,
        tolerance: float | None = None,
        max_cells: int | None = None,
        *,
        progress: bool | None = None,
    ) -> EffectiveTensor:
        """Bound the effective coefficient of a cell that is `Periodic` in every direction.

        It takes the mean field to the mean flux. What is not meshed counts as a void. Sources,
        `Flux` values and an impressed field are left out; electrodes and a reaction are refused.

        Args:
            tolerance: If it is given, the mesh is refined as in `refine_until`, with its sides
                kept matched. This problem stays as it is.
            max_cells: As in `refine_until`.
            progress: As in `refine_until`.

        Returns:
            The tensor's ``value``, between a ``lower`` and an ``upper`` one.

        Raises:
            ToleranceError: With the last bounds, if the refinement cannot go on.

        Example:
            >>> sides = {
            ...     axis: si.Periodic(lambda x, k=axis: x[k] == 0, lambda x, k=axis: x[k] == 1)
            ...     for axis in (0, 1)
            ... }
            >>> print(si.PoissonProblem(square, 2.0, sides).homogenize().value.trace().round(6))
            4.0
        """
        boundary = self._terminals.boundary
        axes = unit_cell(boundary.grid)[1]
        self._terminals.values(self.boundaries, {})  # refuses a changed layout
        if self._driver.formulation.reaction is not None:
            raise ValueError("an effective tensor does not cover a problem with a reaction")
        for name, item in self.boundaries.items():
            if isinstance(item, Potential | Floating):
                raise ValueError(
                    f"an effective tensor does not cover the electrode {name!r}; mesh a perfect "
                    "conductor as a material that conducts far better than the others"
                )
        given = self._conductivity, self._settings, self.degree

        def in_space(each: Pass) -> Pass:
            return TensorPass(each.cells, axes.T @ each.lower @ axes, axes.T @ each.upper @ axes)

        if tolerance is not None:
            passes = Adaptation(boundary, self.boundaries, bound_tensor, *given, TensorPass)
            return self._refined(EffectiveTensor, passes, in_space, tolerance, max_cells, progress)
        self._changes.check()
        self._warn_of_samples()
        found, grid = bound_tensor(boundary, *given), boundary.grid
        if (found.unsolved > 0.01 * np.diag(found.upper)).any():
            warn(
                "at this contrast, the linear solver's error keeps the bounds apart; the upper "
                "tensor is then the better estimate, and a tolerance may close them"
            )
        only = in_space(Pass(grid.cells.size_global, found.lower, found.upper))
        shares = cell_function(grid, found.shares().sum(axis=0), "indicator")
        return EffectiveTensor(*only[1:], self, [only], shares, ParentMap.of(self.mesh))

    def _refined(
        self,
        kind: type[_Result],
        passes: Adaptation,
        shown: Callable[[Pass], Pass],
        tolerance: float,
        max_cells: int | None,
        progress: bool | None,
    ) -> _Result:
        """Run some passes, and return their result with each as a callable shows it to the user."""
        grid = self._terminals.boundary.grid
        with collective(grid.comm):
            tolerance = positive_number("tolerance", tolerance)
            max_cells = None if max_cells is None else whole_number("max_cells", max_cells, 1)
        self._changes.check()
        if Conductivity.read(grid, self._here(self._coefficient), 2).within is not None:
            raise ValueError(
                "the coefficient varies within cells, where samples of it guarantee nothing; give "
                "it as a DG0 Function, or mesh its jumps"
            )
        self._warn_of_samples()

        def result() -> _Result:
            shares = cell_function(passes.boundary.grid, passes.indicators, "indicator")
            history = list(map(shown, passes.history))
            return kind(*history[-1][1:], self._on(passes), history, shares, passes.lineage)

        try:
            passes.run(
                tolerance,
                max_cells or affordable_cells(grid.comm, self.degree),
                sys.stderr.isatty() if progress is None else progress,
            )
        except Stalled as reason:
            gap = f"the bounds are {passes.history[-1].gap:.2e} apart"
            raise ToleranceError(
                f"the tolerance {tolerance:g} was not met: {gap}, and {reason}", result()
            ) from None
        return result()

    def _on(self, passes: Adaptation) -> "PoissonProblem":
        """Return this problem on the last mesh of a refinement."""
        grid, lineage, problem = passes.boundary.grid, passes.lineage, copy.copy(self)
        root, size = self._terminals.boundary, self.mesh.geometry.dim
        problem.mesh = grid.mesh
        problem.boundaries = dict(moved_boundaries(lineage, root, self.boundaries))
        problem._parent_maps = (*self._parent_maps, lineage)
        problem._settings = self._settings._replace(origin=self._driver.reconstruction.locate)
        # An array does not tell which mesh its cells are of, so it becomes a Function now.
        parts = [as_field(root.grid, part, [()], SOURCE) for part in parts_of(self.source)]
        problem.source = parts if len(parts) > 1 else parts[0]
        if is_cellwise(problem.source):
            source = InheritedFunction(problem._parent_maps, problem.source)
            problem.source = source.copy
            problem._inherited_sources += (source,)
        # It starts with the values that the bounds are for. An update reads the user's fields.
        coefficient, joints = self._coefficient, _interfaces(problem.boundaries)
        for name, each in _interfaces(self.boundaries).items():
            if callable(each.resistance):
                problem.boundaries[name] = Interface(joints[name].facets, each.resistance)
        if not callable(coefficient):
            tensors = passes.conductivity.cells[: grid.num_cells, :size, :size]
            coefficient = cell_function(grid, tensors, "material")
        problem._read(grid, coefficient, None, (passes.conductivity, joints))
        return problem

    def destroy(self) -> None:
        """Free the PETSc objects, as leaving a ``with`` block does. Solutions stay valid.

        Example:
            >>> with si.PoissonProblem(bar.mesh, reaction=2.0, source=6.0) as problem:
            ...     solution = problem.solve()
            >>> round(solution.power, 6)
            18.0
        """
        self._driver.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()
