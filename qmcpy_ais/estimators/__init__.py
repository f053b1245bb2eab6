"""How a block is sampled and summed: by points, a lattice rule, lines or populations."""
