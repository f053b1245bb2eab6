"""QMCPy integrands."""
