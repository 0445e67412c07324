"""A mesh with its tagged volumes and surfaces."""

import contextlib
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..._collective import collective, global_any, global_sum
from ..._types import Array
from ...grid.communicators import cached_comm
from ...grid.functions import known_meshes
from ...grid.local import global_indices
from ...grid.neighbours import halo_of
from ...grid.plane import WARP, bounding_box
from ...grid.refinement import ParentMap
from ...mass.materials import checked_material, material

_SIDES = [axis + end for axis in "xyz" for end in ("min", "max")]

_AROUND = "volume "

Tag = int | str


class PhysicalGroup(NamedTuple):
    """The dimension and the tag of a named group."""

    dim: int
    tag: int


class Cut(NamedTuple):
    """How many cells of one shape were cut into how many simplices."""

    cells: int
    simplices: int


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold().replace(" ", "_")


class MeshData:
    """What `read_mesh` returns. A tag is a number, or a name in any letter case.

    On triangles a *volume* is a region of the plane, of dimension 2, and a *surface* is a curve.

    Attributes:
        mesh: The mesh, with no ghost cells.
        cell_tags: One tag on each cell: that of its smallest group, or 0 if it is in none.
        facet_tags: One tag, chosen alike, on each facet that is in a group.
        physical_groups: The dimension and the tag of each name, unless that is ambiguous.
        sizes: By dimension, the number of cells or facets with each tag; 0 for an empty group.
        is_straightened: Whether the file has curved cells or warped surfaces that were made flat.
        cuts: For each other shape that it had, such as ``"hexahedra"``, the number of those
            ``cells`` and of the ``simplices`` that they were cut into, before any refinement.

    Example:
        >>> bar = si.example_mesh("bar")
        >>> bar.physical_groups["steel"]
        PhysicalGroup(dim=3, tag=2)
    """

    def __init__(
        self,
        mesh: Mesh,
        memberships: Mapping[int, Array],
        tag_sets: Mapping[int, Sequence[tuple[int, ...]]],
        names: Iterable[tuple[int, int, str]],
        *,
        withheld: Iterable[tuple[int, str, str]] = (),
        is_straightened: bool = False,
        cuts: Mapping[str, Cut] | None = None,
    ) -> None:
        known_meshes.add(mesh)
        self.is_straightened, self.cuts = is_straightened, dict(cuts or {})
        self.mesh, self._dim = mesh, mesh.topology.dim
        self._kinds = {self._dim - 1: "surface", self._dim: "volume"}
        self.memberships, self.tag_sets = memberships, tag_sets
        self._aliases = [(PhysicalGroup(dim, tag), name) for dim, tag, name in names]
        self._names: dict[PhysicalGroup, str] = {}
        for group, name in self._aliases:
            self._names.setdefault(group, name)
        self._withheld = {(dim, _folded(word)): reason for dim, word, reason in withheld}
        bearers = Counter((group.dim, name) for group, name in self._names.items())
        self.physical_groups = {
            name: group for group, name in self._names.items() if bearers[group.dim, name] == 1
        }
        self._set_sizes = {dim: self._count_sets(dim) for dim in self._kinds}
        self.sizes = {dim: self._count_tags(dim) for dim in self._kinds}
        self.cell_tags = self._single_tags(self._dim, "cell_tags")
        self.facet_tags = self._single_tags(self._dim - 1, "facet_tags")

    def _count_sets(self, dim: int) -> Array:
        owned = self.memberships[dim][: self.mesh.topology.index_map(dim).size_local]
        return global_sum(self.mesh.comm, np.bincount(owned, minlength=len(self.tag_sets[dim])))

    def _count_tags(self, dim: int) -> dict[int, int]:
        sizes = {group.tag: 0 for group in self._names if group.dim == dim}
        for tags, size in zip(self.tag_sets[dim], map(int, self._set_sizes[dim]), strict=True):
            for tag in self._with_default(dim, tags) if size else ():
                sizes[tag] = sizes.get(tag, 0) + size
        return dict(sorted(sizes.items()))

    def _with_default(self, dim: int, tags: tuple[int, ...]) -> tuple[int, ...]:
        return tags or ((0,) if dim == self._dim else ())

    def _single_tags(self, dim: int, name: str) -> MeshTags:
        size = self.sizes[dim].get
        chosen = [min(tags, key=lambda tag: size(tag, 0), default=0) for tags in self.tag_sets[dim]]
        entities = np.flatnonzero((self.memberships[dim] > 0) | (dim == self._dim)).astype(np.int32)
        values = np.array(chosen, dtype=np.int32)[self.memberships[dim][entities]]
        tags = dolfinx.mesh.meshtags(self.mesh, dim, entities, values)
        tags.name = name
        return tags

    def refined(self, lineage: ParentMap) -> "MeshData":
        """Carry the groups to the last mesh of a `Refinement`.

        Args:
            lineage: The attribute of that name of a `Refinement` that started from this mesh.

        Returns:
            The refined mesh, with the same tags and names.

        Example:
            >>> left = si.Potential(bar.facets("xmin"), 1.0)
            >>> right = si.Potential(bar.facets("xmax"), 0.0)
            >>> problem = si.PoissonProblem(bar.mesh, 2.0, {"left": left, "right": right})
            >>> bar.refined(problem.refine_until(1e-3).lineage).name(3, 1)
            'copper'
        """
        if lineage.root is not self.mesh:
            raise ValueError("the refinement started from another mesh")
        dim = self._dim
        lineage.mesh.topology.create_connectivity(dim - 1, dim)
        memberships = {
            dim: lineage.inherited(self.memberships[dim]),
            dim - 1: lineage.on_facets(self.memberships[dim - 1], 0),
        }
        names = [(*group, name) for group, name in self._aliases]
        withheld = [(*key, reason) for key, reason in self._withheld.items()]
        return MeshData(
            lineage.mesh,
            memberships,
            self.tag_sets,
            names,
            withheld=withheld,
            is_straightened=self.is_straightened,
            cuts=self.cuts,
        )

    def name(self, dim: int, tag: int) -> str:
        """Look up the name of a group.

        Args:
            dim: That of the cells for a volume, and one less for a surface.
            tag: Its number.

        Returns:
            The name, or an empty string.

        Example:
            >>> bar.name(3, 2)
            'steel'
        """
        return self._names.get(PhysicalGroup(dim, tag), "")

    def _describe(self, dim: int, tags: Iterable[int]) -> str:
        return ", ".join(
            f"{tag} ({name})" if (name := self.name(dim, tag)) else str(tag) for tag in tags
        )

    def resolve(self, dim: int, tag: Tag) -> Tag:
        """Look up a tag as a user may type it.

        Args:
            dim: That of the cells for a volume, and one less for a surface.
            tag: A number or a name.

        Returns:
            The group's number, or a word such as ``"xmin"`` or ``"boundary"``. For a surface that
            only a volume's tag names, it is that tag after the word, as in ``"volume 2"``.

        Example:
            >>> bar.resolve(3, "Steel"), bar.resolve(2, "XMIN")
            (2, 'xmin')
        """
        if not isinstance(tag, str | numbers.Integral):
            raise TypeError(f"a tag must be a number or a name, not {type(tag).__name__}")
        word = _folded(str(tag))
        named = [
            (g.tag, name) for g, name in self._aliases if g.dim == dim and isinstance(tag, str)
        ]
        exact = {number for number, name in named if name == tag}
        matches = sorted(exact or {number for number, name in named if _folded(name) == word})
        if len(matches) > 1:
            raise ValueError(
                f"the name {tag!r} is ambiguous: it fits {self._describe(dim, matches)}"
            )
        if matches:
            return matches[0]
        if re.fullmatch(r"-?\d+", word) and int(word) in self.sizes[dim]:
            return int(word)
        words = [*_SIDES, "boundary"] if dim < self._dim else []
        if word in words:
            return word
        if (dim, word) in self._withheld:
            raise ValueError(
                f"{self._kinds[dim]} {tag!r} cannot be used: {self._withheld[dim, word]}"
            )
        if dim < self._dim:
            with contextlib.suppress(ValueError):
                return f"{_AROUND}{self.resolve(self._dim, tag)}"
        known = ", ".join(filter(None, [self._describe(dim, self.sizes[dim]), *words]))
        if dim < self._dim:
            known += f"; and the volumes {self._describe(self._dim, self.sizes[self._dim])}"
        raise ValueError(f"unknown {self._kinds[dim]} tag {tag!r}; the mesh has {known}")

    def _members(self, dim: int, tag: Tag) -> Array:
        inside = np.array([tag in self._with_default(dim, tags) for tags in self.tag_sets[dim]])
        return np.flatnonzero(inside[self.memberships[dim]]).astype(np.int32)

    def cells(self, tag: Tag) -> Array:
        """List the cells of a volume, those that are in other volumes too included.

        Args:
            tag: Its number or its name.

        Returns:
            This rank's local indices.

        Example:
            >>> np.array_equal(bar.cells("steel"), bar.cell_tags.find(2))
            True
        """
        return self._members(self._dim, self.resolve(self._dim, tag))

    def facets(self, tag: Tag) -> Array:
        """List the facets of a surface, or all those around a volume.

        Args:
            tag: Its number or its name; or ``"boundary"``; or ``"xmin"`` to ``"zmax"`` for a side
                of the bounding box; or a volume's tag that no surface has. The last two are
                collective.

        Returns:
            This rank's local indices.

        Example:
            >>> set(bar.facets("xmin")) <= set(bar.facets("boundary"))
            True
        """
        tag = self.resolve(self._dim - 1, tag)
        if isinstance(tag, int):
            return self._members(self._dim - 1, tag)
        if tag == "boundary":
            return dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        if tag.startswith(_AROUND):
            return self._around(int(tag.removeprefix(_AROUND)))
        axis, end = divmod(_SIDES.index(tag), 2)
        corners = np.array(bounding_box(self.mesh.comm, self.mesh.geometry.x))
        box, extents = corners[:, axis], corners[1] - corners[0]
        if self._dim == 2 and extents[axis] <= WARP * extents.max():
            raise ValueError(f"a mesh that is flat in {tag[0]} has no surface {tag!r}")
        # Files in single precision round a plane's coordinates alike, so little slack is needed.
        slack = 1e-7 * (box[1] - box[0])
        facets = dolfinx.mesh.locate_entities_boundary(
            self.mesh, self._dim - 1, lambda x: np.abs(x[axis] - box[end]) <= slack
        )
        if not global_any(self.mesh.comm, len(facets)):
            raise ValueError(
                f"surface {tag!r} is empty: no facet lies in that side of the bounding box"
            )
        return facets

    def _around(self, volume: int) -> Array:
        """Return the facets that just one cell of a volume has."""
        topology, dim = self.mesh.topology, self._dim
        topology.create_connectivity(dim, dim - 1)
        table = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
        index_map, cells = topology.index_map(dim - 1), self._members(dim, volume)
        names = global_indices(index_map)
        halo = halo_of(cached_comm(self.mesh.comm), index_map.size_local, names)
        places = halo.local_indices(names)
        counts = np.bincount(places[table[cells]].ravel(), minlength=halo.size)
        return np.flatnonzero(halo.accumulate(counts)[places] == 1).astype(np.int32)

    def material(self, values: Mapping[Tag, Any], *, otherwise: Any = None) -> fem.Function:
        """Make a coefficient that is constant on each volume, as `material` does.

        Args:
            values: The material of each volume, by number or name. Any that overlap must agree.
            otherwise: The material of the volumes that are left out, if any may be.

        Returns:
            A DG0 Function.

        Example:
            >>> sigma = bar.material({"copper": 5.8e7}, otherwise=1.0)
            >>> print(si.Probe(bar.mesh, (0.9, 0.5, 0.5))(sigma).real)
            1.0
        """
        with collective(self.mesh.comm):
            given: dict[Tag, Array] = {}
            for key, value in values.items():
                tag = self.resolve(self._dim, key)
                if tag in given:
                    raise ValueError(f"volume {key!r} is given a material twice")
                given[tag] = checked_material(self.mesh, value, f"the material of volume {key!r}")
            table, missing = {}, set()
            for number in map(int, np.flatnonzero(self._set_sizes[self._dim])):
                tags = self._with_default(self._dim, self.tag_sets[self._dim][number])
                claims = [tag for tag in tags if tag in given]
                if not claims and otherwise is not None:
                    table[number] = otherwise
                    continue
                if not claims:
                    missing.add(min(tags, key=self.sizes[self._dim].__getitem__))
                    continue
                table[number] = given[claims[0]]
                if any(not np.array_equal(given[tag], table[number]) for tag in claims):
                    names = self._describe(self._dim, claims)
                    raise ValueError(f"the volumes {names} overlap, with different materials")
            if missing:
                names = self._describe(self._dim, sorted(missing))
                untagged = " (0 stands for the cells with no tag)" if 0 in missing else ""
                raise ValueError(f"no material is given for volume {names}{untagged}")
        cells = np.arange(len(self.memberships[self._dim]), dtype=np.int32)
        by_set = dolfinx.mesh.meshtags(
            self.mesh, self._dim, cells, np.array(self.memberships[self._dim])
        )
        return material(by_set, table, mesh=self.mesh)
