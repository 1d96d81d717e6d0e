"""Plots of stored fits."""
