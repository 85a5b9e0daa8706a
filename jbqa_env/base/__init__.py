"""What every other folder builds on: argument checks, array types, safe output, and extras."""
