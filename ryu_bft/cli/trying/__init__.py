"""Commands for trying it: the demo, emulations, and what this machine lacks."""
