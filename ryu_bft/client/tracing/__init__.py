"""Reading the switches' real tables, and following a packet through them."""
