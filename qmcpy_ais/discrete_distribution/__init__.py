"""QMCPy samplers."""
