"""What only level 2 needs."""
