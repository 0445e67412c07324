"""The discretisations in space, one for each degree, behind one protocol."""

from .first_order import FirstOrder
from .protocol import Cavity
from .second_order import SecondOrder

SCHEMES: dict[int, type[Cavity]] = {1: FirstOrder, 2: SecondOrder}
