"""MLflow as a view of the store. `mirror` brings it up to date, through one of two `clients`."""
