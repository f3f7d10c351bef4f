"""Mininet's prompt and its Python calls, acting on an emulation."""
