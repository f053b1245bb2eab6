"""QMCPy true measures."""
