"""Sweeps: plan → execution → store → tracking, and analysis → report."""
