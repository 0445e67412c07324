"""Impressed current densities, from what users give."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
import ufl.algorithms
from dolfinx import fem

from ..._collective import collective, global_any, warn
from ..._types import Array, Field
from ...mass import resolution, sampling
from ..model.model import Model, Part, Source
from ..operator import MaxwellOperator
from ..stepping.field import WaveField
from ..stepping.source import FixedCurrent, SourceTerm
from ..stepping.state import State
from ..stepping.term import Term
from ..stepping.waveforms import CheckedWaveform, Waveform

_WHAT = "the current"


def is_pair(current: Any) -> bool:
    """Return whether it is a shape and a waveform."""
    if not isinstance(current, tuple | list) or len(current) != 2 or isinstance(current[0], Part):
        return False
    return callable(current[1]) and not isinstance(current[1], ufl.core.expr.Expr)


def _takes_time(function: Callable[..., Any]) -> bool:
    """Return whether it is ``J(x, t)``. The optional argument of ``lambda x, k=k`` is no time."""
    signature = inspect.signature(function)
    try:
        names = list(signature.bind(None, None).arguments)
    except TypeError:
        return False
    second = signature.parameters[names[-1]]
    return second.default is second.empty or second.name in ("t", "time")


def current_density(given: Any, has_clock: bool) -> Source:
    """Return the source that a pair or a field stands for.

    Args:
        given: A shape and a waveform; a field that may change in time; or a steady one.
        has_clock: Whether the solver sets a Constant to the time.
    """
    if is_pair(given):
        return SeparableCurrent(*given)
    if isinstance(given, ufl.core.expr.Expr) or (callable(given) and _takes_time(given)):
        return VaryingCurrent(given, has_clock)
    return SeparableCurrent(given, lambda t: 1.0)


def _sampled(operator: MaxwellOperator, density: Field) -> Array:
    """Return a real density at the lumping points, shape (cells, points, 3)."""
    values = operator.sample(density, _WHAT)
    with collective(operator.grid.comm):
        return sampling.real_part(values, _WHAT)


def _means(operator: MaxwellOperator, values: Array) -> Array:
    """Return the mean of `_sampled` values in each owned cell."""
    return operator.for_users(operator.element.weights @ values[: operator.grid.num_cells])


@dataclass(eq=False)
class SeparableCurrent(Source):
    """A vector field times a waveform, which is integrated once."""

    shape: Field = field(compare=False)
    waveform: Waveform

    kind = "current"

    def fields_read_once(self) -> tuple[Field, ...]:
        """Return its shape."""
        return (self.shape,)

    def terms(self, model: Model, name: str) -> list[Term]:
        """Return the current, with a warning if the mesh can hardly see it."""
        operator = model.operator
        values = _sampled(operator, self.shape)
        resolution.check_resolution(model.grid, self.shape, _means(operator, values), _WHAT)
        return [FixedCurrent(operator.loads(values), CheckedWaveform(self.waveform))]


@dataclass(eq=False)
class VaryingCurrent(Source):
    """A callable ``J(x, t)``, a Function or a UFL expression, which each step integrates."""

    density: Field = field(compare=False)
    has_clock: bool

    kind = "current"

    def terms(self, model: Model, name: str) -> list[Term]:
        """Return the current."""
        return [_IntegratedEachStep(model.operator, self.density, self.has_clock)]


class _IntegratedEachStep(SourceTerm):
    """The term of a `VaryingCurrent`."""

    def __init__(self, operator: MaxwellOperator, density: Field, has_clock: bool) -> None:
        super().__init__(None)
        self._operator, self._given = operator, density
        self._is_expression = isinstance(density, ufl.core.expr.Expr)
        self._is_unseen = self._may_be_narrow = resolution.may_be_narrow(density)
        self._steps = self._steps_seen = 0
        self._clocks = []
        if self._is_expression and not has_clock:  # any scalar Constant may be the user's time
            constants = ufl.algorithms.extract_type(density, fem.Constant)
            self._clocks = [each for each in constants if each.ufl_shape == ()]
        self._readings = [complex(each.value) for each in self._clocks]
        _sampled(operator, self._density(0.0))  # to refuse a bad one now

    def attach(self, field: WaveField, state: State) -> None:
        super().attach(field, state)
        self._indices = field.indices(np.arange(len(self._operator.fixed)))
        state.add_shared(self, "_is_unseen", "_steps")

    def _density(self, t: float) -> Field:
        return self._given if self._is_expression else lambda x: self._given(x, t)

    def prepare(self, t: float) -> None:
        operator, comm, middle = self._operator, self._operator.grid.comm, t + self._field.dt / 2
        self._check_clocks(middle)
        values = _sampled(operator, density := self._density(middle))
        self._steps += 1
        if self._may_be_narrow and global_any(comm, values):
            self._is_unseen = False
            self._steps_seen += 1
            if self._steps_seen.bit_count() == 1:  # ever more rarely, to cost nothing
                resolution.warn_if_narrow(operator.grid, density, _means(operator, values), _WHAT)
        self._loads = operator.loads(values)
        self._set_amplitude(comm.allreduce(float(np.abs(self._loads).max(initial=0)), op=max))

    def act(self, t: float, e: Array) -> None:
        self._field.d[self._indices] -= self._field.dt * self._loads

    def _check_clocks(self, t: float) -> None:
        """Warn, once, if a Constant has been set to another time than this middle of a step."""
        before, self._readings = self._readings, [complex(each.value) for each in self._clocks]
        if self._readings != before and not np.isclose(self._readings, t, rtol=1e-6, atol=0).any():
            self._clocks, self._readings = [], []
            warn(
                "a Constant in the current has changed. A step reads the current at its middle, "
                "the time t + dt / 2, so one that follows t is half a step late. If it is the "
                "time, pass it as MaxwellSolver(..., time=constant), and the solver will set it"
            )

    def review(self) -> None:
        if self._is_unseen and self._steps:
            self._is_unseen = False
            resolution.warn_of_zero(f"so far {_WHAT}")
