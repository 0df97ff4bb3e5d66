"""Handles users' own problems and optimizers: it finds their code, runs it, and records what it depends on."""
