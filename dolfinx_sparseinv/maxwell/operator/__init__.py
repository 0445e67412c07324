"""Maxwell's equations in space: the inverse mass, the curl-curl product, and their points."""

from .base import MaxwellOperator
from .first_order import FirstOrderOperator
from .second_order import SecondOrderOperator

OPERATORS: dict[int, type[MaxwellOperator]] = {1: FirstOrderOperator, 2: SecondOrderOperator}
