"""Who changed what: noted as requests are executed, and kept as outcomes are applied."""
