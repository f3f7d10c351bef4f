"""What must hold of a simulation once it has settled."""
