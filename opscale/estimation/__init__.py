"""What every model shares: formulas, the optimiser, covariances, results and resampling."""
