"""Speed, as ratios to peers and baselines that are measured in the same run: `make bench`."""
