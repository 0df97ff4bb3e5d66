"""The benchmarks of `make bench`. Each compares with a peer or a baseline that is measured in the same run."""
