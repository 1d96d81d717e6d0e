"""Generalized matrix factorization: g(μ) = X Bᵀ + Γ Zᵀ + U Vᵀ, by penalised likelihood."""
