"""Results from whole runs: S-parameters and cavity modes."""
