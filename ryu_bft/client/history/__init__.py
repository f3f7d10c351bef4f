"""Reading the history: who changed what, and which rules came of it."""
