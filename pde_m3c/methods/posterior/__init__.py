"""What follows from the estimate: x, the error bars and the warnings."""
