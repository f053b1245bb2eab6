"""The evaluations that stay out of the estimate: their aim, their budget, and their findings."""
