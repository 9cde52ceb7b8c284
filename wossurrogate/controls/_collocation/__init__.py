"""A smooth function fitted to an equation with variable coefficients, and to its data."""
