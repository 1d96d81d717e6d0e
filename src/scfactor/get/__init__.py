"""Tables from stored fits."""
