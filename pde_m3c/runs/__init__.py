"""A whole run: `estimate`, with its checkpoints, progress and output."""
