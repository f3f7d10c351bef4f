"""What one replica finds wrong with the network. It looks only when it is asked."""
