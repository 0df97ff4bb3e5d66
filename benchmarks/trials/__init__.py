"""Running one `trial`: its compiled `loop`, and the `trace` that it leaves."""
