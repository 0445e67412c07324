"""A few random sums over a whole field, which tell of whatever moves in it."""

import array
import weakref

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...grid.keys import mix
from ...linalg.rows import Rows
from ..operator import MaxwellOperator
from ..operator.layouts import cell_keys
from ..simulation import Simulation
from ..stepping.monitor import Monitor
from ..stepping.state import State

#: How many sums there are. Each cell is in one.
_SUMS = 16


def _weights(operator: MaxwellOperator) -> Rows:
    """Return the sums as rows on the owned unknowns. Their weights follow from coordinates."""
    grid, cells = operator.grid, np.arange(len(operator.table))
    keys = mix(cell_keys(operator)[cells, None] + np.arange(4, dtype=np.uint64))
    signs, sums = 1.0 - 2 * (keys[:, :3] % np.uint64(2)), keys[:, 3] % np.uint64(_SUMS)
    roots = np.sqrt(
        np.einsum("cii->ci", operator.permittivity[cells, 0]) * grid.volumes[cells, None]
    )
    loads = np.empty(operator.table.shape)
    for part, _ in grid.maps.parts(len(cells)):
        functions = operator.tabulate(part, grid.cell.centroid)[0][:, 0]
        loads[part] = np.einsum("cfi,ci->cf", functions, (signs * roots)[part])
    columns, values = [], []
    for chosen in (np.flatnonzero(sums == number) for number in range(_SUMS)):
        row = operator.owned_forces(operator.sum_forces(chosen, loads[chosen]))
        columns.append(np.flatnonzero(row))
        values.append(row[columns[-1]])
    offsets = np.cumsum([0, *map(len, columns)])
    return Rows.of(offsets, np.concatenate(columns), np.concatenate(values))


class FieldSketch(Monitor):
    """Records sums of E whose squares add up to about the energy of a field that oscillates.

    Args:
        run: Whose fields it watches.
        stride: Steps between two samples.
    """

    def __init__(self, run: Simulation, stride: int) -> None:
        self._run, self.stride, self._rows = (
            weakref.proxy(run),
            stride,
            _weights(run.model.operator),
        )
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
            sums = [
                self._rows @ np.ascontiguousarray(field.unknowns()) for field in self._run.fields
            ]
            self._record.extend(global_sum(self._run.model.grid.comm, np.hstack(sums)))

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
