"""A family is a set of proposals with a parameter θ, in which the objectives are convex."""
