"""The files that a topology is read from or written to."""
