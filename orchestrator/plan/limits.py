"""The largest sweep that is accepted. Each limit is far above real use, and is checked up front."""

DIM = 2_000
CELLS = 50_000
TRIALS_IN_CELL = 1_000_000
TRIALS = 10_000_000
BUDGET = 10**12
FILE_BYTES = 1_000_000
NAME_CHARACTERS = 200
