"""Each named method of the papers consists of a family, an objective and an optimizer."""
