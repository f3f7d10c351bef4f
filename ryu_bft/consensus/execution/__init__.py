"""Executing what is ordered, and agreeing on its outcome."""
