"""What fills cells, beyond a permittivity and a permeability."""
