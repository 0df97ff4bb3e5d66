"""Statistics over stored results. Nothing here draws or prints."""
