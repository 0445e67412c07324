"""The modes of a line or a guide whose shapes do not depend on the frequency."""

from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt

from ..._types import Array
from ..stepping.fourier import checked_frequencies
from .cross_section import CrossSection
from .mode_patterns import groups_of, nearest_in_any_group, nearest_to_polynomials, voltage_patterns
from .port_medium import Dispersion, PortMedium

#: Modes may be mixed if their cut-offs differ by less than this part.
_SAME_CUTOFF = 5e-3

#: An uneven mesh couples a line's patterns by up to this part of their squared slowness.
_WEAK = 0.04


@dataclass(frozen=True, eq=False)
class PortMode:
    """One mode of a `WavePort`.

    Attributes:
        kind: ``"TEM"``, ``"quasi-TEM"``, ``"TE"`` or ``"TM"``.
        cutoff: The frequency below which it does not travel.
        shape: The surface current of a unit current, at the points of the `CrossSection`.
        E: The transverse field there, in any unit.
    """

    kind: str
    cutoff: float
    _impedance: float = field(repr=False)
    _slowness: float = field(repr=False)
    _dispersion: Dispersion = field(repr=False)
    shape: Array = field(repr=False)
    E: Array = field(repr=False)

    def impedance(self, frequencies: npt.ArrayLike) -> Array:
        """Return the voltage over the current of a travelling wave, as complex numbers.

        That is a line's characteristic impedance, and a hollow guide's wave impedance.
        """
        return self.impedance_at(2j * np.pi * checked_frequencies(frequencies))

    def propagation_constant(self, frequencies: npt.ArrayLike) -> Array:
        """Return ``alpha + i beta``, with which a wave varies as ``exp(-(alpha + i beta) z)``.

        It has the losses of the media, but not those of the walls.
        """
        return self._slowness * self._rates(2j * np.pi * checked_frequencies(frequencies))

    def _rates(self, p: Array) -> Array:
        """Return the propagation constant over the slowness, of a wave that leaves or decays."""
        roots = np.sqrt((2 * np.pi * self.cutoff) ** 2 + p**2 * self._dispersion.at(p))
        return np.where(roots == 0, 1e-8 * p, np.where(roots.real + roots.imag < 0, -roots, roots))

    def impedance_at(self, p: Array) -> Array:
        """Return the impedance at some values of ``i omega``, which may be complex frequencies."""
        ratios = self._rates(p) / p
        return self._impedance * (
            ratios / self._dispersion.at(p) if self.kind == "TM" else 1 / ratios
        )

    def matched_resistance(self, frequency: float | None) -> float:
        """Return about the impedance at a frequency; by default at 1.5 times the cut-off."""
        ratio = self.cutoff / frequency if frequency else (self.cutoff > 0) / 1.5
        cosine = np.sqrt(max(1 - ratio**2, 0.25))
        return float(self._impedance * (cosine if self.kind == "TM" else 1 / cosine))


def _mixtures(patterns: Array, squares: Array, weak: float) -> Array:
    """Return rows that mix a line's waves, of these squared slownesses, into the modes to use.

    Those are the patterns themselves where the medium couples them only weakly. If two waves have
    about one speed, the mesh's errors would otherwise decide between them.
    """
    plain = nearest_in_any_group(patterns, [np.arange(len(squares))])
    coupling = plain * squares @ plain.T
    is_kept = (np.abs(coupling) > weak * squares.mean()) | np.eye(len(plain), dtype=bool)
    values, vectors = np.linalg.eigh(coupling * is_kept)
    waves = vectors.T @ plain
    return nearest_in_any_group(patterns @ waves.T, groups_of(values, weak)) @ waves


def line_modes(section: CrossSection, medium: PortMedium) -> list[PortMode]:
    """Return a TEM or quasi-TEM mode for each conductor but one. Collective.

    The current that flows into the line is 1, summed over the conductors on which it does.
    """
    if len(section.conductors.outlines) < 2:
        return []
    turned = medium.turned(medium.reluctivity)
    electric, capacitance = section.static_potentials(medium.permittivity)
    magnetic, reluctance = section.static_potentials(turned)
    inverse_root = np.linalg.inv(np.linalg.cholesky(reluctance))
    squares, vectors = np.linalg.eigh(inverse_root @ capacitance @ inverse_root.T)
    # Columns of the conductors' voltages and currents, for waves of unit power.
    voltages = inverse_root.T @ vectors / squares**0.25
    currents = reluctance @ voltages * np.sqrt(squares)
    patterns = voltage_patterns(section.conductors)
    patterns = (patterns[:, :-1] - patterns[:, -1:]) @ currents
    modes, kind = [], "TEM" if medium.is_uniform else "quasi-TEM"
    for mixture in _mixtures(patterns, squares, np.inf if medium.is_uniform else _WEAK):
        v, i = voltages @ mixture, currents @ mixture
        forward = (np.abs(i).sum() + abs(i.sum())) / 2
        E = -section.gradient(np.tensordot(v, electric, axes=1))
        potential = np.tensordot(np.linalg.solve(reluctance, i / forward), magnetic, axes=1)
        shape = -section.gradient(potential) @ turned
        slowness = np.sqrt(mixture**2 @ squares)
        modes.append(PortMode(kind, 0.0, forward**-2, slowness, medium.dispersion(E), shape, E))
    return modes


def plane_waves(section: CrossSection, medium: PortMedium, axes: Array) -> list[PortMode]:
    """Return a TEM mode of uniform E along each of some unit vectors. Collective."""
    (epsilon, nu), area = medium.means, section.integral(np.ones(section.areas.shape))
    constants = (epsilon * nu) ** -0.5, (epsilon / nu) ** 0.5
    shapes = (np.broadcast_to(axis / np.sqrt(area), section.x.shape) for axis in axes)
    return [PortMode("TEM", 0.0, *constants, medium.dispersion(E), E, E) for E in shapes]


def _scalar_problem(section: CrossSection, medium: PortMedium, kind: str) -> tuple[Array, ...]:
    """Return the coefficients and held nodes for H or E along the guide, or E out of a plane."""
    if kind == "TE" and medium.normal_of_E is not None:
        permittivity = medium.along_normal(medium.permittivity)
        return medium.reluctivity, permittivity, section.conductors.of_nodes >= 0
    if kind == "TE":
        compliance, permeability = medium.dual_materials()
        return medium.turned(compliance), medium.along_normal(permeability), section.is_open
    permittivity = medium.along_normal(medium.permittivity)
    return medium.turned(medium.reluctivity), permittivity, section.conductors.of_nodes >= 0


def guide_modes(
    section: CrossSection, medium: PortMedium, axes: Array, count: int
) -> list[PortMode]:
    """Return about so many TE and TM modes by their cut-offs, with TE first in a tie. Collective.

    Only in a uniform medium do they keep their shapes above the cut-off.
    """
    (epsilon, nu), modes = medium.means, []
    constants = (epsilon * nu) ** -0.5, (epsilon / nu) ** 0.5
    normal_of_E = medium.normal_of_E
    for kind in ("TE", "TM")[2 - len(axes) :] if normal_of_E is None else ["TE"]:
        tensors, densities, is_held = _scalar_problem(section, medium, kind)
        values, potentials = section.eigenpotentials(tensors, densities, is_held, count + 3)
        for group in groups_of(np.sqrt(values), _SAME_CUTOFF):
            if group[0] >= count:
                break
            shapes = np.array([section.gradient(each) for each in potentials[group]])
            if normal_of_E is not None:  # as if it lay along the section, until it has its sign
                roots = np.sqrt(values[group] * epsilon)[:, None, None]
                shapes = np.multiply.outer(
                    roots * list(map(section.values, potentials[group])), axes[0]
                )
            elif kind == "TE":
                shapes = np.cross(section.normal, shapes) / np.sqrt(epsilon)
            else:
                shapes = shapes @ tensors / np.sqrt(nu)
            for mixture in nearest_to_polynomials(section, axes, shapes):
                shape = np.tensordot(mixture, shapes, axes=1)
                if normal_of_E is not None:
                    shape = np.multiply.outer(shape @ axes[0], normal_of_E)
                cutoff = float(np.sqrt(mixture**2 @ values[group]) / (2 * np.pi))
                mode = PortMode(kind, cutoff, *constants, medium.dispersion(shape), shape, shape)
                modes.append(
                    (np.sqrt(values[group[0]]) * (1 + _SAME_CUTOFF * (kind == "TM")), mode)
                )
    return [mode for _, mode in sorted(modes, key=lambda pair: pair[0])]
