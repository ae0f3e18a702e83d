"""The minimization of F, and the walks around a minimum."""
