"""What follows when the app fails on an input."""
