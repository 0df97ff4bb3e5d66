"""From a sweep file or flags to cells. Nothing here loads Ray, MLflow or Numba."""
