"""Tables of gene programs."""
