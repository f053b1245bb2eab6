"""Learning a proposal from evaluated points. Knows nothing of QMCPy, threads or files."""
