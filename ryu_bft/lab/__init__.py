"""What emulates, simulates, attacks, demonstrates or measures. A deployment loads none of it."""
