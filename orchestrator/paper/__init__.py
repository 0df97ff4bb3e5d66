"""The paper, redone: its experiments, its figures, and a verdict on each of its claims."""
