"""These modules fit densities to weighted points. Nothing here evaluates the integrand."""
