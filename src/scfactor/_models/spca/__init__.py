"""Sparse PCA and empirical Bayes covariance decomposition (Kang and Stephens).

Everything is in the paper's scaled form (its appendix E.1): X ≈ Z Lᵀ with ZᵀZ = N·I, so that the slopes
Θ = XᵀZ / N and the loadings L are in the units of the data. Arrays hold one component a row.
"""
