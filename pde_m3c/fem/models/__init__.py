"""Forward models from PDEs."""
