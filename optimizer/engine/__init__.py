"""What the compiled methods share. Importing any module here loads Numba."""
