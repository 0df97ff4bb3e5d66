"""`marginlab reproduce`: the experiments of Watanabe et al. (GECCO 2023), its figures, and a test of each claim."""
