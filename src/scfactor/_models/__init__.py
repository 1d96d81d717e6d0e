"""The mathematics, on arrays and block sources."""
