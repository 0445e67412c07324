"""The choice of the time step."""

from typing import NamedTuple

from ..._collective import warn
from ..operator import MaxwellOperator
from ..operator.cfl import cfl_limit
from .stiff_modes import StiffModes, choose_stiff_modes

#: The default step, as a part of the limit.
_COURANT_NUMBER = 0.95

#: The most that it may become, so that a loss tangent does not shorten the step.
_CLOSEST = 0.995

#: About how many bare steps one with a PML costs.
_PML_COST = 3.0


class TimeStep(NamedTuple):
    """A stable step.

    Attributes:
        dt: Its length.
        limit: The CFL limit; with stiff modes, a step up to which the scheme is stable.
        explicit_limit: The CFL limit if no mode were treated implicitly.
        stiff_modes: Those that are treated implicitly, or None.
        has_headroom: Whether it is stable for the faster waves in a PML too.
    """

    dt: float
    limit: float
    explicit_limit: float
    stiff_modes: StiffModes | None
    has_headroom: bool = True


def _default_step(
    operator: MaxwellOperator, local_steps: bool, cost: float, lost_mass: float
) -> TimeStep:
    explicit = cfl_limit(operator)
    modes, limit = choose_stiff_modes(operator, explicit, cost) if local_steps else (None, explicit)
    left = (1 - lost_mass) ** 0.5
    dt = min(_COURANT_NUMBER, _CLOSEST * left) * limit
    return TimeStep(dt, left * limit, left * explicit, modes)


def choose_time_step(
    operator: MaxwellOperator,
    fastest: MaxwellOperator,
    dt: float | None,
    local_steps: bool,
    lost_mass: float,
) -> TimeStep:
    """Return the default step, or check a given one. Collective.

    Args:
        operator: The discretisation.
        fastest: The same, or one whose materials carry the faster waves of a PML.
        dt: The user's step, or None.
        local_steps: Whether the stiffest modes may be treated implicitly.
        lost_mass: The largest part of the permittivity that a medium takes away in any cell.
    """
    cost = 1.0 if fastest is operator else _PML_COST
    step = _default_step(fastest, local_steps, cost, lost_mass)
    if dt is None or dt < step.limit:
        return step if dt is None else step._replace(dt=dt)
    plain = step if fastest is operator else _default_step(operator, local_steps, 1.0, lost_mass)
    if dt >= plain.limit:
        raise ValueError(f"dt = {dt:.6g} is not below the stability limit {plain.limit:.6g}")
    warn(f"the absorbing layer reflects more unless dt is below {step.limit:.6g}")
    return plain._replace(dt=dt, has_headroom=False)
