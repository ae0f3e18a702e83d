"""Sparse factors whose sweeps take a block of columns through the vector units."""
