"""One replica: `node` is all of its logic, and the other modules give it links and a disk."""
