"""What solves any formulation: levels of contrast, smoothers, the auxiliary space."""
