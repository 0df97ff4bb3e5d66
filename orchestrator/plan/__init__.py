"""Plans a sweep: turns a sweep file or flags into a checked table of cells. Nothing here loads Ray, MLflow or
Numba.
"""
