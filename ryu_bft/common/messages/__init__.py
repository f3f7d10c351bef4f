"""Everything that is sent, signed or stored, as frozen types that are validated when decoded."""
