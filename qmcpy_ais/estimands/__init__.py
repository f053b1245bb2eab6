"""What a user may ask for: a mean, a controlled mean, an event, a tail or a ratio."""
