"""What only earlier releases need: the rules of their levels, and their module paths."""
