"""Maxwell's equations in time: leapfrog, the currents that act in it, and their state."""
