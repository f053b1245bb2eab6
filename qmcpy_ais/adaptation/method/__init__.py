"""The strategy that combines a family, an objective and an optimizer."""
