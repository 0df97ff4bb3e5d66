"""Okabe and Ito's colours, which survive colour blindness. Figures and MLflow's charts share them."""

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
