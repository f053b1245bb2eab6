"""QMCPy stopping criteria."""
