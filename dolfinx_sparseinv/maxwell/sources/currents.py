"""Impressed current densities, from what users give."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
import ufl.algorithms
from dolfinx import fem

from ..._collective import collective, global_any, warn
from ..._types import Array, Field
from ...mass import resolution, sampling
from ..schemes.protocol import Cavity
from .drive import Drive

_WHAT = "the current"


def _is_pair(current: Any) -> bool:
    return (
        isinstance(current, tuple | list)
        and len(current) == 2
        and callable(current[1])
        and not isinstance(current[1], ufl.core.expr.Expr)
    )


def _takes_time(function: Callable[..., Any]) -> bool:
    """Whether it is ``J(x, t)``. The optional argument of ``lambda x, k=k`` is not the time."""
    signature = inspect.signature(function)
    try:
        names = list(signature.bind(None, None).arguments)
    except TypeError:
        return False
    second = signature.parameters[names[-1]]
    return second.default is second.empty or second.name in ("t", "time")


def _sampled(cavity: Cavity, density: Field) -> Array:
    values = cavity.sample(density, _WHAT)
    with collective(cavity.grid.comm):
        return sampling.real_part(values, _WHAT)


def _means(cavity: Cavity, values: Array) -> Array:
    return cavity.element.weights @ values[: cavity.grid.num_cells]


class _Varying:
    """A current that is integrated at every step."""

    def __init__(self, cavity: Cavity, current: Any, time: fem.Constant | None) -> None:
        self._cavity, self._current = cavity, current
        self._is_expression = isinstance(current, ufl.core.expr.Expr)
        self._is_unseen = self._may_be_narrow = resolution.may_be_narrow(current)
        self._steps = self._steps_seen = 0
        # Without a Constant that we set, any other may be the user's clock.
        constants = (
            ufl.algorithms.extract_type(current, fem.Constant) if self._is_expression else ()
        )
        self._clocks = [each for each in constants if time is None and each.ufl_shape == ()]
        self._readings = [complex(each.value) for each in self._clocks]
        _sampled(cavity, self._density(0.0))  # to refuse a bad one now

    def _density(self, t: float) -> Field:
        return self._current if self._is_expression else lambda x: self._current(x, t)

    def load(self, t: float) -> Array:
        grid = self._cavity.grid
        self._check_clocks(t)
        values = _sampled(self._cavity, self._density(t))
        self._steps += 1
        if self._may_be_narrow and global_any(grid.comm, values):
            self._is_unseen = False
            self._steps_seen += 1
            if self._steps_seen.bit_count() == 1:  # ever more rarely, to cost nothing
                means = _means(self._cavity, values)
                resolution.warn_if_narrow(grid, self._density(t), means, _WHAT)
        return self._cavity.loads(values)

    def _check_clocks(self, t: float) -> None:
        before, self._readings = self._readings, [complex(each.value) for each in self._clocks]
        if self._readings != before and not np.isclose(self._readings, t, rtol=1e-6, atol=0).any():
            self._clocks = self._readings = []
            warn(
                "a Constant in the current has changed. A step reads the current at its middle, "
                "the time t + dt / 2, so one that follows t is half a step late. If it is the "
                "time, pass it as MaxwellSolver(..., time=constant), and the solver will set it"
            )

    def review(self) -> None:
        if self._is_unseen and self._steps:
            self._is_unseen = False
            resolution.warn_of_zero(f"so far {_WHAT}")


class Currents:
    """The current in each slot, at any time.

    Attributes:
        shapes: The fields that have been integrated once and for all.
        drives: Those, with their waveforms.
    """

    def __init__(self, cavity: Cavity, current: Any, time: fem.Constant | None) -> None:
        self._time, self._loudest = time, 0.0
        self._varying = None
        pairs = []
        if _is_pair(current):
            pairs = [current]
        elif isinstance(current, tuple | list) and all(map(_is_pair, current)):
            pairs = list(current)
        elif isinstance(current, ufl.core.expr.Expr) or (
            callable(current) and _takes_time(current)
        ):
            self._varying = _Varying(cavity, current, time)
        elif current is not None:
            pairs = [(current, lambda t: 1.0)]
        self.shapes = [shape for shape, _ in pairs]
        self.drives: list[Drive] = []
        for shape, waveform in pairs:
            grid, values = cavity.grid, _sampled(cavity, shape)
            resolution.check_resolution(grid, shape, _means(cavity, values), _WHAT)
            self.drives.append(Drive.of(cavity.loads(values), waveform))

    @property
    def is_varying(self) -> bool:
        """Whether there is a current that is no `Drive`."""
        return self._varying is not None

    def varying(self, t: float) -> Array | None:
        """The current in each slot that is no `Drive`, if there is one."""
        if self._time is not None:
            self._time.value = t
        if self._varying is None:
            return None
        load = self._varying.load(t)
        self._loudest = max(self._loudest, float(np.abs(load).max(initial=0)))
        return load

    def loudest(self) -> float:
        """This rank's largest `varying` current since the last call."""
        loudest, self._loudest = self._loudest, 0.0
        return loudest

    def review(self) -> None:
        """Warn, once, if no step so far has found any of a current that varies."""
        if self._varying is not None:
            self._varying.review()
