"""What a copy writes: comparing it with the others', and passing it to guards and callers."""
