"""Ways to find where the integral lies, and what a proposal leaves out."""
