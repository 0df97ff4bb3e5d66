"""MLflow as a view of the store. `mirror` brings it up to date; only `client` knows MLflow."""
