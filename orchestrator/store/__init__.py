"""The results folder on disk, which resuming, MLflow and the reports all read. docs/format.md has its format."""
