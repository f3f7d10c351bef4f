"""Where hosts are, which addresses they have, and the ports that they share."""
