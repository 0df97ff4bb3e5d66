"""Other libraries' optimizers, behind our ask and tell."""
