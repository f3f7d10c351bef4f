"""Checkpoints, catching up, rejoining after the loss of a disk, and repairing a wrong state."""
