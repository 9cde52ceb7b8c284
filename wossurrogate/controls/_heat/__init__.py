"""Controls for functionals with a horizon: sums of solutions of the heat equation."""
