"""Finding out what each port is cabled to."""
