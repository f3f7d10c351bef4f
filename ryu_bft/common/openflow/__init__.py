"""The part of OpenFlow 1.3 that the system speaks, as plain bytes and without any I/O."""
