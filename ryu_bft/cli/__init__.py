"""The `ryu-bft` command."""
