"""Impressed currents and initial fields, from what users give."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
import ufl.algorithms
from dolfinx import fem

from .._collective import anywhere, collective, finite_number, warn
from .._compat import interpolation_points
from .._types import Array, Field
from ..grid.functions import is_mapped_into_space, new_function, scalar_type
from ..grid.spaces import Unknowns
from ..mass import resolution, sampling
from ..mass.blocks import Blocks
from ..mass.projection import project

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


def _corner_values(blocks: Blocks, density: Field) -> Array:
    stars = blocks.slots.stars
    values = sampling.corner_values(stars, density, _WHAT)
    with collective(stars.comm):
        return sampling.real_part(values, _WHAT)


class _Varying:
    """A current that is integrated at every step."""

    def __init__(self, blocks: Blocks, current: Any, time: fem.Constant | None) -> None:
        self._blocks, self._current = blocks, current
        self._is_expression = isinstance(current, ufl.core.expr.Expr)
        self._is_unseen = self._may_be_narrow = resolution.may_be_narrow(current)
        self._steps = self._steps_seen = 0
        # Without a Constant that we set, any other may be the user's clock.
        constants = (
            ufl.algorithms.extract_type(current, fem.Constant) if self._is_expression else ()
        )
        self._clocks = [each for each in constants if time is None and each.ufl_shape == ()]
        self._readings = [complex(each.value) for each in self._clocks]
        _corner_values(blocks, self._density(0.0))  # to refuse a bad one now

    def _density(self, t: float) -> Field:
        return self._current if self._is_expression else lambda x: self._current(x, t)

    def load(self, t: float) -> Array:
        stars = self._blocks.slots.stars
        self._check_clocks(t)
        values = _corner_values(self._blocks, self._density(t))
        self._steps += 1
        if self._may_be_narrow and anywhere(stars.comm, values):
            self._is_unseen = False
            self._steps_seen += 1
            if self._steps_seen.bit_count() == 1:  # ever more rarely, to cost nothing
                means = values[: stars.num_cells].mean(axis=1)
                resolution.warn_if_narrow(stars, self._density(t), means, _WHAT)
        return self._blocks.loads(values)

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
    """The current through each slot's dual face, at any time.

    Attributes:
        shapes: The fields that have been integrated once and for all.
    """

    def __init__(self, blocks: Blocks, current: Any, time: fem.Constant | None) -> None:
        self._time = time
        self._varying = None
        pairs = []
        if _is_pair(current):
            pairs = [current]
        elif isinstance(current, tuple | list) and all(map(_is_pair, current)):
            pairs = list(current)
        elif isinstance(current, ufl.core.expr.Expr) or (
            callable(current) and _takes_time(current)
        ):
            self._varying = _Varying(blocks, current, time)
        elif current is not None:
            pairs = [(current, lambda t: 1.0)]
        self.shapes = [shape for shape, _ in pairs]
        self._loads: list[tuple[Array, Array, Callable[[float], float]]] = []
        for shape, waveform in pairs:
            stars, values = blocks.slots.stars, _corner_values(blocks, shape)
            resolution.check_resolution(stars, shape, values[: stars.num_cells].mean(axis=1), _WHAT)
            load = blocks.loads(values)
            support = np.flatnonzero(load)
            self._loads.append((support, load[support], waveform))

    def at(self, t: float) -> list[tuple[Array | slice, Array]]:
        """Slots and the currents in them. Every rank evaluates each waveform."""
        if self._time is not None:
            self._time.value = t
        if self._varying is not None:
            return [(slice(None), self._varying.load(t))]
        return [
            (support, load * finite_number(f"the waveform at t = {t:g}", waveform(t)))
            for support, load, waveform in self._loads
        ]

    def review(self) -> None:
        """Warn, once, if no step so far has found any of a current that varies."""
        if self._varying is not None:
            self._varying.review()


def interpolated(unknowns: Unknowns, field: Field, what: str) -> Array:
    """DOLFINx's interpolant of a field on all entities, in geometric units."""
    mesh, u = unknowns.V.mesh, new_function(unknowns.V)
    mesh.topology.create_entity_permutations()  # collective, unlike the rest of an interpolation
    shape = u.ufl_shape
    if is_mapped_into_space(unknowns.V):
        field = project(field, unknowns.V, method="piecewise")
    if isinstance(field, ufl.core.expr.Expr) and not sampling.is_uniform(field):
        sampling.check_mesh(field, mesh, what)
        if field.ufl_shape != shape:
            raise ValueError(f"{what} has the shape {field.ufl_shape}; it must be {shape}")
        if not isinstance(field, fem.Function):
            points = interpolation_points(unknowns.V)
            field = fem.Expression(field, points, comm=mesh.comm, dtype=scalar_type(mesh))
        source = field
    else:

        def source(x: Array) -> Array:
            function = (lambda _: field) if sampling.is_uniform(field) else field
            values = sampling.call(function, x.T, [shape], what)
            sampling.check_values(values, x.T, [shape], what)
            return np.array(sampling.real_part(values, what).T, order="C")

    with collective(mesh.comm):
        if isinstance(source, fem.Function) and source.function_space is unknowns.V:
            u = source  # interpolation would read its ghosts, which a writer may have left stale
        else:
            u.interpolate(source)
        values = sampling.real_part(u.x.array[: unknowns.numbering.num_owned], what)
        sampling.check_values(values, None, [()], what)
    return unknowns.numbering.halo.extend(values.astype(np.float64) / unknowns.unit)
