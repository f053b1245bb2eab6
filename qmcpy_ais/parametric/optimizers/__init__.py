"""An optimizer moves θ after each batch."""
