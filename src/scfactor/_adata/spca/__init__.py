"""Sparse PCA and EBCD between the objects of users and the mathematics."""
