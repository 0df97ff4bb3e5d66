"""Results on disk: the one source that resume, MLflow and the reports read. See docs/format.md."""
