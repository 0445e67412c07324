"""What fills the cross-section of a wave port."""

from typing import NamedTuple

import numpy as np

from ..._collective import global_any, global_sum
from ..._types import Array
from ..model.matching import matched_scales, relative_permittivities, sample_frequencies
from ..model.model import Model, Part
from .cross_section import CrossSection

#: Materials that differ by less than this part are the same.
_SAME = 1e-4


class Dispersion(NamedTuple):
    """How the capacitance of a mode depends on the frequency, to first order in the media.

    Attributes:
        constant: Its part that does not.
        rate: The mean conductivity over the permittivity.
        media: For each: the part, its name, its weight, and the mean permittivity of its cells.
    """

    constant: float
    rate: float
    media: tuple[tuple[Part, str, float, float], ...]

    def at(self, p: Array) -> Array:
        """Return the factor on the capacitance, at some values of ``i omega``."""
        added = (
            w * part.susceptibility(np.array([own]), p, n)[0] for part, n, w, own in self.media
        )
        return self.constant + self.rate / p + sum(added)


class PortMedium:
    """The materials on each facet of a cross-section, with the correction at sharp edges.

    Poles count with their real part in the middle of the band. Its methods are collective.

    Attributes:
        permittivity: Shape (facets, 3, 3).
        reluctivity: In the same shape.
        is_uniform: Whether they are one isotropic medium, before that correction.
        means: The permittivity and the reluctivity as two numbers.
        normal_of_E: The unit vector along which E leaves a plane of triangles, or None.
        variation: By how much of itself the permittivity of any facet changes over the band.
    """

    def __init__(self, model: Model, section: CrossSection) -> None:
        self._model, self._section, operator = model, section, model.operator
        cells, marks = section.cells, np.isin(np.arange(model.grid.cells.size), section.cells)
        self._scales = matched_scales(model, marks)[cells]
        scales, correction = self._scales[:, None, None], operator.correction
        self.permittivity = operator.corrected_permittivity[cells].mean(axis=1) * scales
        self.reluctivity = correction.magnetic.of_tensors(operator.reluctivity)[cells].mean(axis=1)

        frequencies, rows = sample_frequencies(model), np.cumsum(marks)[cells] - 1
        relative = relative_permittivities(model, marks, frequencies, conducting=True)[rows]
        changes = np.abs(relative / self._scales[:, None] - 1)
        self.variation = section.comm.allreduce(changes.max(initial=0), op=max)

        # On triangles one of E and B lies in their plane, and the other across it.
        normal = model.grid.plane.normal
        self.normal_of_E = np.array(normal) if operator.is_out_of_plane else None
        across = np.outer(normal, normal) * (model.grid.cell.dim == 2)
        seen = np.eye(3) - across, across if across.any() else np.eye(3)
        seen = seen[::-1] if operator.is_out_of_plane else seen
        plain = operator.permittivity[cells].mean(axis=1), operator.reluctivity[cells].mean(axis=1)
        plain = seen[0] @ plain[0] @ seen[0], seen[1] @ plain[1] @ seen[1]
        own, nu = (np.einsum("fii->f", t) / s.trace() for t, s in zip(plain, seen, strict=True))
        self._own, self.means = own, (float(self._mean(own * self._scales)), float(self._mean(nu)))
        spectra = own[:, None] * relative
        misfits = (
            plain[0] / own[:, None, None] - seen[0],
            plain[1] / self.means[1] - seen[1],
            spectra / self._mean(spectra) - 1,
        )
        self.is_uniform = not any(global_any(section.comm, abs(m) > _SAME) for m in misfits)

    def _mean(self, values: Array) -> Array:
        areas, comm = self._section.areas.sum(axis=1), self._section.comm
        return global_sum(comm, areas @ values) / global_sum(comm, areas.sum())

    def turned(self, tensors: Array) -> Array:
        """Return tensors as they act on a gradient that is turned by a right angle. It is local."""
        turn = np.cross(self._section.normal, np.eye(3))
        return turn @ tensors @ turn.T

    def along_normal(self, tensors: Array) -> Array:
        """Return the component of each facet's tensor across the section. It is local."""
        return tensors @ self._section.normal @ self._section.normal

    def dual_materials(self) -> tuple[Array, Array]:
        """Return the inverse permittivity and the permeability, for a potential of H. It is local.

        At a sharp edge such a potential errs the other way, so its correction is the opposite one.
        """
        operator, cells = self._model.operator, self._section.cells
        plain = (
            operator.permittivity[cells] * self._scales[:, None, None, None],
            operator.reluctivity[cells],
        )
        compliance, permeability = (np.linalg.inv(each.mean(axis=1)) for each in plain)
        return (
            compliance @ self.permittivity @ compliance,
            permeability @ self.reluctivity @ permeability,
        )

    def dispersion(self, E: Array) -> Dispersion:
        """Return that of a mode with this field."""
        model, section, cells = self._model, self._section, self._section.cells
        energies = np.einsum("fq,fqi,fij,fqj->f", section.areas, E, self.permittivity, E)
        weights = energies / global_sum(section.comm, energies.sum()) / self._scales
        rate, media = 0.0, []
        if model.conductivity is not None:
            sigma = np.einsum("fqii->f", model.conductivity[cells]) / model.conductivity.shape[1]
            epsilon = np.einsum("fii->f", model.operator.permittivity[cells].mean(axis=1))
            rate = global_sum(section.comm, weights @ (sigma / epsilon))
        for name, footprint in model.regions.footprints.items():
            if footprint.medium is not None:
                shares = weights * footprint.medium[cells]
                sums = global_sum(section.comm, np.array([shares.sum(), shares @ (1 / self._own)]))
                if sums[0]:
                    media.append((model.parts[name], name, sums[0], sums[0] / sums[1]))
        return Dispersion(global_sum(section.comm, weights.sum()), rate, tuple(media))
