"""MPBFT, SBFT and OBFT, a module each, and the numbering and voting that they share."""
