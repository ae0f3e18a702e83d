"""Output folders: checkpoints and results, written whole and read back."""
