"""The facets on which the boundary conditions lie."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..._collective import collective, finite_number, global_any, global_sum, sum_by
from ..._types import Array
from ...grid.facets import label_facets, mark_some_facets
from ...grid.local import LocalGrid
from ...grid.numbering import Numbering
from ...grid.periodic import Periodic
from .boundaries import Boundary, Floating, Flux, Interface, Potential
from .joints import Joints
from .sides import Sides


def contact_resistance(name: Any, boundary: Boundary) -> float:
    """Return a boundary's contact resistance, if it is a number of 0 or more."""
    what = f"the contact resistance of {name!r}"
    resistance = finite_number(what, getattr(boundary, "contact_resistance", 0.0))
    if resistance < 0:
        raise ValueError(f"{what} must not be negative")
    return resistance


def _marks(grid: LocalGrid, name: Any, boundary: Boundary) -> Array:
    """Return the facets on which a boundary acts, shape (cells, facets). Refuse none at all."""
    what = f"boundary {name!r}"
    marks = mark_some_facets(grid, boundary.facets, what)
    if isinstance(boundary, Interface):
        if not global_any(grid.comm, marks := marks & ~grid.exterior):
            raise ValueError(
                f"{what} is an Interface with no facet inside the mesh. Two bodies must share "
                "their facets (in Gmsh, BooleanFragments). For a film on an electrode, give that a "
                "contact_resistance; in the command, give --interface the electrode's own tag"
            )
    elif grid.revolution and not global_any(grid.comm, marks := marks & ~grid.revolution.on_axis):
        raise ValueError(f"{what} lies on the axis, where it has no area; leave it out")
    return marks


class BoundaryFacets(Sides):
    """The sides that electrodes and given currents name. Making it is collective.

    A facet of a sheet inside the mesh has two sides. One that has a `Flux` beside another
    boundary is listed once for each.

    Args:
        grid: The cells.
        boundaries: By name.
        tensors: The conductivity of each cell.

    Attributes:
        names: Of these boundaries, in order. `Periodic` ones are part of the grid, and not here.
        joints: The facets of each `Interface`, which is not among the names either.
        label: The boundary of each side.
        resistance: Their contact resistance times area.
        potential: Whether each is in a `Potential`.
        flux: Whether each is in a `Flux`.
        cooled_by: For a side in a `Flux`, the side with a contact resistance on its facet; or -1.
        perfect: Whether each is in an electrode with no contact resistance.
        floating: For each, the number of its `Floating` electrode, or -1.
        potential_labels: The boundaries that are a `Potential`.
        floating_labels: The boundary of each floating electrode.
        sheets: Whether each face of each cell is an electrode inside the mesh.
    """

    def __init__(self, grid: LocalGrid, boundaries: Mapping[Any, Boundary], tensors: Array) -> None:
        with collective(grid.comm):
            for name, item in boundaries.items():
                if not isinstance(item, Boundary):
                    raise TypeError(
                        f"boundary {name!r} must be a Potential, a Flux, a Floating, an Interface "
                        f"or Periodic, not {type(item).__name__}"
                    )
            own = {k: x for k, x in boundaries.items() if not isinstance(x, Periodic | Interface)}
            resistances = np.array([contact_resistance(*pair) for pair in own.items()])
        interfaces = {k: x for k, x in boundaries.items() if isinstance(x, Interface)}
        self.names, items = list(own), list(own.values())

        def labels_of(kind: type) -> Array:
            return np.flatnonzero([isinstance(item, kind) for item in items])

        none = np.zeros(grid.exterior.shape, dtype=bool)
        labels = label_facets(
            grid,
            (
                (repr(name), none if isinstance(item, Flux) else _marks(grid, name, item))
                for name, item in (own | interfaces).items()
            ),
        )
        electrodes = (labels >= 0) & (labels < len(own))
        lists = [np.column_stack([np.flatnonzero(electrodes), labels[electrodes]])]
        for label in labels_of(Flux):
            marks = _marks(grid, self.names[label], items[label])
            perfect = marks & electrodes & np.isin(labels, np.flatnonzero(resistances == 0))
            self._check_flux(grid, label, marks, np.where(perfect, labels, -1))
            lists.append(np.column_stack([np.flatnonzero(marks), np.full(marks.sum(), label)]))
        listed = np.vstack(lists).astype(np.int64)
        places, self.label = listed[np.argsort(listed[:, 0], kind="stable")].T.copy()
        super().__init__(grid, places)
        self.joints = Joints(grid, interfaces, labels - np.int32(len(own)), tensors)

        self.resistance = resistances[self.label]
        self.potential_labels, self.floating_labels = labels_of(Potential), labels_of(Floating)
        self.potential = np.isin(self.label, self.potential_labels)
        self.flux = np.isin(self.label, labels_of(Flux))
        firsts = np.searchsorted(places, places)
        self.cooled_by = np.where(self.flux & ~self.flux[firsts], firsts, -1)
        self.perfect = ~self.flux & (self.resistance == 0)
        numbers = np.full(len(items), -1)
        numbers[self.floating_labels] = np.arange(len(self.floating_labels))
        self.floating = numbers[self.label]
        self.sheets = electrodes & ~grid.exterior
        self.has_sheets = global_any(grid.comm, self.sheets)

    def _check_flux(self, grid: LocalGrid, label: int, marks: Array, holders: Array) -> None:
        """Refuse a `Flux` inside the mesh, or on an electrode that would take all of it."""
        name = repr(self.names[label])
        holder = grid.comm.allreduce(int(holders.max(initial=-1)), op=max)
        label_facets(grid, [(repr(self.names[holder]), holders >= max(holder, 0)), (name, marks)])
        if global_any(grid.comm, marks & ~grid.exterior):
            raise ValueError(
                f"boundary {name} is a Flux inside the mesh; only Potential, Floating and "
                "Interface can lie there"
            )

    def refuse(self, sides: Array, reason: str) -> None:
        """Raise if any rank marks a side, naming its boundary."""
        with collective(self.grid.comm):
            if sides.any():
                raise ValueError(f"boundary {self.names[self.label[sides][0]]!r} {reason}")

    def contact_sheets(self) -> Array:
        """Return marks, shape (cells, facets), of the sheets that have a contact resistance."""
        return self.sheets & self.on_cells(self.resistance > 0)

    def films(self) -> tuple[Array, Array]:
        """Return the cell and the label of each owned contact, and then of each owned joint.

        The labels of the interfaces follow those of the `names`.
        """
        contacts, joints = np.flatnonzero(self.resistance[self.owned] > 0), self.joints
        labels = np.append(self.label[contacts], len(self.names) + joints.label[joints.owned])
        return np.append(self.cell[contacts], joints.cell[joints.owned]), labels

    def totals(self, values: Array) -> Array:
        """Return each boundary's sum, over all ranks, of a value on the sides. Collective."""
        local = sum_by(self.label[self.owned], values[self.owned], len(self.names))
        return global_sum(self.grid.comm, local)

    def facets_apart(self, marks: Array) -> Numbering:
        """Return the facets, with a number for each side of the marked ones. Collective."""
        grid = self.grid
        if not global_any(grid.comm, marks):
            return grid.facets
        return grid.facets.split((marks & (grid.outward < 0))[: grid.num_cells].astype(np.int64))

    @cached_property
    def facets(self) -> Numbering:
        """The facets as currents need them: the two sides of a sheet or a crack are apart."""
        return self.facets_apart(self.sheets | self.joints.cracks)

    @cached_property
    def jumps(self) -> Array:
        """Whether each facet of each cell is in an `Interface` at which the potential jumps."""
        return self.joints.cuts(self.joints.is_open)

    @cached_property
    def traces(self) -> Numbering:
        """The facets as potentials need them: the two sides of the `jumps` are apart too."""
        return self.facets_apart(self.sheets | self.jumps) if self.joints.names else self.facets

    @cached_property
    def contact_strengths(self) -> Array:
        """On each side, the conductivity of a block as wide as its electrode and as resistive."""
        widths = self.totals(self.sizes)[self.label] ** (1 / self.grid.facets.dim)
        strengths = np.full(len(widths), np.inf)
        return np.divide(widths, self.resistance, out=strengths, where=self.resistance > 0)

    @cached_property
    def insulated(self) -> Array:
        """Whether each face of each cell is in a crack, or on the boundary and in no electrode."""
        return self.grid.exterior & ~self.on_cells(~self.flux) | self.joints.cracks

    def num_electrodes_here(self) -> int:
        """Return how many unknowns this rank adds for floating electrodes. The last has all."""
        comm = self.grid.comm
        return len(self.floating_labels) if comm.rank == comm.size - 1 else 0

    def electrode_values(self, unknowns: Array) -> Array:
        """Return the floating electrodes' entries of a vector, and then a zero. Collective."""
        comm = self.grid.comm
        tail = unknowns[len(unknowns) - self.num_electrodes_here() :]
        return np.append(comm.bcast(tail, root=comm.size - 1), 0.0)
