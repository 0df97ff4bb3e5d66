"""Other libraries' optimizers (peers), adapted so that a sweep can compare them with ours."""
