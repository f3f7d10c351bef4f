class UnkeptError(Exception):
    """Why something cannot go into a snapshot, and the remedy."""


class RestoreError(Exception):
    """Why this code cannot take a snapshot, and the remedy."""
