"""Mininet, Open vSwitch and the processes around them, inside private namespaces."""
