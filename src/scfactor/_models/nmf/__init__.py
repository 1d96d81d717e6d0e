"""Regularised NMF, its consensus over restarts, and non-negative least squares for given programs."""
