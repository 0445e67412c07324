"""What lies on facets, beyond perfect conductors."""

from .impedance import Impedance
from .port import Port

WALLS = (Port, Impedance)
