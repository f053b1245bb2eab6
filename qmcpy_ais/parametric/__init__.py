"""The named methods of the papers: a family, an objective and an optimizer."""
