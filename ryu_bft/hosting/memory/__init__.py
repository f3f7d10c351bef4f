"""Keeping a hosted app's memory: snapshots, restores from them, and new versions of its code."""
