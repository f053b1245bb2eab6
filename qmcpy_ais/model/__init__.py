"""A QMCPy integrand read into a `Problem`: its measure, its points and its function."""
