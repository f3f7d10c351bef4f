"""What every part shares: messages, keys, OpenFlow's bytes, topologies, limits and errors."""
