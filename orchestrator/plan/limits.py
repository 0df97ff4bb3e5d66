"""The limits on the size of a sweep. The planner checks each before it builds anything."""

DIM = 2_000
CELLS = 2_500_000
TRIALS_IN_CELL = 1_000_000
TRIALS = 100_000_000
BUDGET = 10**12
FILE_BYTES = 1_000_000
NAME_CHARACTERS = 200
