"""What solves any formulation: the deflation of islands, smoothers, the auxiliary space."""
