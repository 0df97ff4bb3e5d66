"""Presents the results of `analysis` as tables, figures and HTML pages."""
