"""The operations on sweeps that the commands and `orchestrator.run` share. They print their progress."""
