"""A few random sums over a whole field, which tell of whatever moves in it."""

import array
import weakref

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...grid.keys import mix
from ...linalg.rows import Rows, ThinRows
from ..operator import MaxwellOperator
from ..operator.layouts import block_keys, cell_keys
from ..simulation import Simulation
from ..stepping.driven_field import DrivenField
from ..stepping.monitor import Monitor
from ..stepping.state import State
from ..stepping.term import Store

#: How many sums there are. Each cell is in one.
_SUMS = 16


def _signs_and_sums(keys: Array) -> tuple[Array, Array]:
    """Return three random signs for each key, and the number of its sum."""
    keys = mix(keys[:, None] + np.arange(4, dtype=np.uint64))
    return 1.0 - 2 * (keys[:, :3] % np.uint64(2)), (keys[:, 3] % np.uint64(_SUMS)).astype(int)


def _store_weights(operator: MaxwellOperator, store: Store) -> Rows:
    """Return the sums as rows on what a term has stored."""
    signs, sums = _signs_and_sums(block_keys(operator, store.dofs))
    weights = np.einsum("di,di->d", signs, store.roots) * operator.counted[store.dofs]
    order = np.argsort(sums, kind="stable")
    return Rows.of(np.searchsorted(sums[order], np.arange(_SUMS + 1)), order, weights[order])


def _weights(operator: MaxwellOperator) -> Rows:
    """Return the sums as rows on the owned unknowns. Their weights follow from coordinates."""
    grid, cells = operator.grid, np.arange(len(operator.table))
    signs, sums = _signs_and_sums(cell_keys(operator)[cells])
    roots = np.sqrt(
        np.einsum("cii->ci", operator.permittivity[cells, 0]) * grid.volumes[cells, None]
    )
    loads = np.empty(operator.table.shape)
    for part, _ in grid.maps.parts(len(cells)):
        functions = operator.tabulate(part, grid.cell.centroid)[0][:, 0]
        loads[part] = np.einsum("cfi,ci->cf", functions, (signs * roots)[part])
    groups = (np.flatnonzero(sums == number) for number in range(_SUMS))
    rows = (operator.owned_forces(operator.sum_forces(each, loads[each])) for each in groups)
    return ThinRows.of_rows(rows).rows


class FieldSketch(Monitor):
    """Records sums whose squares add up to about the energy of a field that oscillates.

    They take in E, and what the poles and the impedances store.

    Args:
        run: Whose fields it watches.
        stride: Steps between two samples.
    """

    def __init__(self, run: Simulation, stride: int) -> None:
        self._run, self.stride, operator = weakref.proxy(run), stride, run.model.operator
        self._rows = _weights(operator)
        self._stores = {
            (name, index): _store_weights(operator, term.store)
            for name, terms in run.field.parts.items()
            for index, term in enumerate(terms)
            if term.store is not None
        }
        self._steps, self._record = 0, array.array("d")

    def attach(self, state: State) -> None:
        """Register the record."""
        state.add_shared(self, "_steps", "_record")

    def settings(self) -> dict[str, object]:
        """Return what tells it from other monitors."""
        return {"the steps between samples": self.stride}

    def after_step(self, t: float) -> None:
        """Take a sample, if one is due."""
        self._steps += 1
        if self._steps % self.stride == 0:
            sums = np.hstack([self._sums(field) for field in self._run.fields])
            self._record.extend(global_sum(self._run.model.grid.comm, sums))

    def _sums(self, field: DrivenField) -> Array:
        sums = self._rows @ np.ascontiguousarray(field.unknowns())
        for (name, index), rows in self._stores.items():
            sums += rows @ field.parts[name][index].stored()
        return sums

    @property
    def count(self) -> int:
        """The number of samples."""
        return self._steps // self.stride

    @property
    def steps_to_sample(self) -> int:
        """The number of steps that take the next one."""
        return self.stride - self._steps % self.stride

    def samples(self, field: int) -> Array:
        """Return those of one field, shape (samples, sums)."""
        return np.array(self._record).reshape(-1, len(self._run.fields), _SUMS)[:, field]
