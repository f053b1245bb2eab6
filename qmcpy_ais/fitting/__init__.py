"""From weighted points to densities. Nothing here evaluates the integrand."""
