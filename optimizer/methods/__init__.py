"""The algorithms, one in each module. `engine.protocol` says what each provides."""
