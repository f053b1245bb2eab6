"""The bottom floor: compiled loops that know nothing of the rest of the package."""
