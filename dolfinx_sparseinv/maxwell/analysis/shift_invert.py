"""The modes of a damped system, by block Arnoldi on its resolvent.

Static fields have the eigenvalue zero, very many times, and would crowd out the lowest modes. The
search for those therefore takes the real part of the resolvent, which maps ``p`` to
``p / (p^2 + omega^2)`` and so drops them.
"""

from typing import NamedTuple

import numpy as np

from ..._collective import global_sum, warn
from ..._types import Array
from ...linalg.block_krylov import BlockKrylov
from ...linalg.matrices import PETScStack
from ..model.model import Model
from ..operator.wavelengths import crossing_time, greatest_slowness
from .damped_system import DampedSystem
from .modes import RESOLVED
from .resolvent import Resolvent

#: Of a Ritz vector's residual; and the residual above which a Ritz value means nothing yet.
_TOLERANCE, _MEANINGLESS = 1e-8, 0.1

#: A search for the lowest modes aims at this part of a guess of their frequency.
_BELOW = 0.15

#: A mode whose frequency depends more than this on the layer's strength is one of the layer.
_OF_THE_LAYER = 0.02

#: The same for the frequency at which the wave ports are matched.
_OF_THE_PORTS = 0.5

#: A mode of a lower Q lives on what is left of the reflection of a layer or a wave port.
_LEAST_OPEN_Q = 2.0

#: How many of those may lie nearer than the last mode that is wanted.
_MOST_SKIPPED = 40

#: The blocks after which the shift may move, and after which the search gives up.
_PATIENCE, _MOST_BLOCKS = 14, 300

#: By dimension the most cells of a small mesh, and the steps across one that are too many.
_SMALL, _STIFF = {2: 50_000, 3: 8_000}, 3_000

#: The entries of a state from which the size of ``p`` is judged, on each rank.
_SAMPLES = 5000


class Window(NamedTuple):
    """Angular frequencies: where a search starts, or 0 for from below; and its limits."""

    shift: float
    low: float = 0.0
    high: float = np.inf


def is_quicker_factorised(model: Model) -> bool:
    """Return whether a mesh is small, and has cells that would make time steps slow. Collective."""
    is_small = model.grid.cells.size_global <= _SMALL[model.grid.cell.dim]
    return is_small and crossing_time(model.operator) > _STIFF * model.time_step.limit


def _lowest_guess(model: Model, system: DampedSystem) -> float:
    """Return a low estimate of the lowest angular frequency, of the cavity or of a coil in it."""
    operator, comm = model.operator, model.grid.comm
    epsilon = comm.allreduce(np.einsum("cqii->cqi", operator.permittivity).max(initial=0), op=max)
    stray = epsilon * np.linalg.norm(np.subtract(*model.grid.bounds()))
    sheets = [(y, points) for _, (points, _, y) in system.loads if points.normals.shape[1]]
    capacitance = stray + sum(y.capacitance for y, _ in sheets)
    coils = [branch.inductance for y, _ in sheets for branch in y.branches]
    return min([1 / crossing_time(operator), *((each * capacitance) ** -0.5 for each in coils)])


def low_shift(model: Model, system: DampedSystem) -> float:
    """Return the angular frequency at which a search for the lowest modes aims. Collective."""
    guess, unresolved = _lowest_guess(model, system), RESOLVED * 2 / model.time_step.limit
    longest = system.space.least_wavenumber / greatest_slowness(model.operator)
    if longest < unresolved and not system.target:
        warn(
            "the wavevector is so small that rounding can hide or spoil the lowest bands; it is in "
            "radians per unit length, and not in parts of the zone"
        )
    # A long Bloch wave below the shift stands out as one at the shift's square over it does.
    shift = min(_BELOW * guess, np.sqrt(longest * guess))
    # Rounding gives static fields a frequency, which too low a shift would bring out.
    return float(max(shift, np.sqrt(unresolved * guess)))


class _Search:
    """Finds the modes nearest the target, or the lowest. Its methods are collective."""

    def __init__(
        self, model: Model, system: DampedSystem, count: int, window: Window, keep: PETScStack
    ) -> None:
        self._system, self._count, self._comm = system, count, model.grid.comm
        top = 2 / model.time_step.limit
        if system.target > top:
            raise ValueError(
                f"near is above {top / (2 * np.pi):.4g}, which no mode of this mesh exceeds"
            )
        self._low_shift = low_shift(model, system)
        self._least, self._block = RESOLVED * top / 10, min(count + 1, 8)
        self._factors = keep(PETScStack())
        self._window = window
        # A little off the target, which may be a frequency that an earlier search has found.
        self._start(0.999 * window.shift or self._low_shift, from_below=not window.shift)

    def _start(self, omega: float, *, from_below: bool) -> None:
        """Factorise at an angular frequency, and begin a new basis."""
        self._factors.destroy()
        self._omega, self._from_below, self._blocks = omega, from_below, 0
        self._resolvent = Resolvent(self._system, 1j * omega, self._factors)
        shape = self._resolvent.size, self._block
        start = np.random.default_rng(self._comm.rank).standard_normal(shape)
        self._krylov = BlockKrylov(self._comm, self._apply, self._apply(self._apply(start)))

    def _better_shift(self, numbers: Array, p: Array) -> float | None:
        """Return one for a search from below, if static or overdamped fields drown these modes."""
        is_complex = self._system.is_open or self._system.with_tangents
        if is_complex or self._blocks < _PATIENCE + 2 * self._count // self._block:
            return None
        if not self._from_below:
            is_near = np.abs(p - 1j * self._omega) < 0.8 * self._omega
            return None if is_near.sum() == self._count else min(self._omega, self._low_shift)
        sizes, lowest = np.abs(self._krylov.values), p.imag.min(initial=np.inf)
        # Between the lowest and the highest, those two stand out alike.
        omega = 0.7 * np.sqrt(lowest * p.imag.max(initial=lowest))
        overdamped = sizes[np.abs(self._krylov.values.real) > 0.9 * sizes].max(initial=0)
        is_drowned = overdamped > 4 * sizes[numbers].min(initial=np.inf)
        return omega if is_drowned and omega > 2 * self._omega else None

    def _apply(self, columns: Array) -> Array:
        products = self._resolvent(columns.T).T
        return np.ascontiguousarray(products.real) if self._from_below else products

    def _candidates(self) -> tuple[Array, Array]:
        """Return the Ritz vectors that oscillate and have taken shape, best first; and their p."""
        krylov, omega = self._krylov, self._omega
        numbers = np.flatnonzero((krylov.errors < _MEANINGLESS) & (krylov.values != 0))
        values = krylov.values[numbers].astype(complex)
        if not self._from_below:
            p = 1j * omega + 1 / values
        else:  # of the two roots, one is above omega and one below
            root = np.sqrt(1 - (2 * omega * values) ** 2)
            p, count = (1 + root) / (2 * values), len(self._resolvent.scales)
            stride = 1 + count // _SAMPLES
            parts = (krylov.ritz_vectors(numbers, slice(k, k + count, stride)) for k in (0, count))
            e, a = global_sum(self._comm, np.array([(abs(x) ** 2).sum(axis=1) for x in parts]))
            p = np.where(e > a, p, omega**2 / p)
        oscillates = p.imag > np.maximum(np.abs(p.real), max(self._least, 1e-3 * omega))
        oscillates &= (self._window.low < np.abs(p)) & (np.abs(p) < self._window.high)
        numbers, p = numbers[oscillates], p[oscillates]
        order = np.argsort(np.abs(p - 1j * self._system.target), kind="stable")
        return numbers[order], p[order]

    def _fields(self, numbers: Array) -> Array:
        scales = self._resolvent.scales
        return self._krylov.ritz_vectors(numbers, slice(len(scales))) / scales

    def _sorted_out(self, p: Array, fields: Array) -> tuple[Array, Array]:
        """Return whether each mode is the structure's own, and whether the ports leave a doubt."""
        system = self._system
        rings = (p.imag > -2 * _LEAST_OPEN_Q * p.real) | (not system.is_open)
        rings &= system.layer_sensitivities(fields, p) < _OF_THE_LAYER
        moves = system.detunings(fields, p).sum(axis=1)
        is_unsure = moves > _OF_THE_PORTS * abs(p - 1j * system.target)
        is_unsure |= p.imag > system.highest
        return rings & ~is_unsure, rings & is_unsure

    def _warn_of_rounding(self, found: Array) -> None:
        """Point out that a wanted mode may be too low for this mesh, given those that are found."""
        target, lowest = self._system.target, found.min()
        if (target or lowest / 10) < 100 * self._least:
            hidden = max(10 * self._least, self._omega**2 / found.max() * self._from_below)
            warn(
                "the mesh has cells so small or flat that rounding can hide or spoil a mode below "
                f"{hidden / (2 * np.pi):.1g} cycles per unit time"
            )

    def run(self, spare: int) -> tuple[Array, Array]:
        """Return ``p`` and the vector of each mode, with up to so many spare ones after them."""
        count, skipped, found, fields = self._count, 0, np.empty(0), self._system.space.fields
        for _ in range(_MOST_BLOCKS):
            krylov, (numbers, p) = self._krylov, self._candidates()
            is_done = krylov.errors[numbers] < _TOLERANCE
            done = len(numbers) if is_done.all() else int(is_done.argmin())
            if done >= count + skipped:
                vectors = self._fields(numbers[: (done := min(done, count + skipped + spare))])
                is_real, is_unsure = self._sorted_out(p[:done], vectors)
                if is_real.sum() >= count:
                    if is_unsure[: np.flatnonzero(is_real)[count - 1]].any():
                        warn(
                            f"a mode near {p[is_unsure.argmax()].imag / (2 * np.pi):.4g} is left "
                            "out: it is an echo between matched wave ports, or one of their modes "
                            "has its cut-off close by or on the way. A search near it can tell"
                        )
                    self._warn_of_rounding(p[:done][is_real].imag)
                    return p[:done][is_real], vectors[is_real]
                found = p[:done][is_real][::fields].imag / (2 * np.pi)
                if (skipped := done - int(is_real.sum())) > _MOST_SKIPPED:
                    break
            if krylov.is_complete:
                raise ValueError(
                    f"count is {count // fields}, but only {(done - skipped) // fields} modes of "
                    "this mesh oscillate"
                )
            if omega := self._better_shift(numbers[:count], p[:count]):
                self._start(omega, from_below=True)
                continue
            self._blocks += 1
            if len(krylov.basis) > (most := 4 * (count + skipped) + 16 * self._block):
                strongest = np.argsort(-np.abs(krylov.values))[: most // 3]
                krylov.restart(np.union1d(numbers[: count + skipped + spare], strongest))
            krylov.extend()
        if skipped:
            only = ", only at " + ", ".join(f"{f:.5g}" for f in found) if len(found) else ""
            owner = "absorbing layer" if self._system.layer else "wave ports"
            raise RuntimeError(
                f"fewer than {count // fields} resonances lie near that frequency{only}: the next "
                f"{skipped // fields} modes belong to the {owner}. Ask for fewer, or give another "
                "near"
            )
        raise RuntimeError(
            f"the eigensolver did not converge on {count // fields} resonances: the structure may "
            "be too lossy to have them, or they crowd at a pole of a medium. Give a near that is "
            "closer"
        )


def damped_modes(
    model: Model, system: DampedSystem, count: int, spare: int, window: Window
) -> tuple[Array, Array]:
    """Return ``p`` and the vector of at least so many modes, the nearest the target first.

    There are as many of each as the system's space has fields. Collective.
    """
    with PETScStack() as keep:
        fields = system.space.fields
        return _Search(model, system, fields * count, window, keep).run(fields * spare)
