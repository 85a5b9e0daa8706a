"""Files that arrive at random, and chains that take time to wake."""
