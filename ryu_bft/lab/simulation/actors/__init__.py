"""Those who act on a simulated cluster: users, administrators and attackers."""
