"""Kernels are the lowest layer: compiled loops that know nothing of the rest of the package."""
