"""One pass over the cells, given the parameters. This is what makes a fit fast."""
