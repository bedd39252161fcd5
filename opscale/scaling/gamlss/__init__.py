"""GAMLSS scaling (Gericke and Raubenheimer, 2020)."""
