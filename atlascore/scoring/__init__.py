"""What `evaluate` does with each kind of input."""
