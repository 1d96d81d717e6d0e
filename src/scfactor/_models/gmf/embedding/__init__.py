"""Our own additions to the paper, tuned for neighbour graphs: the alignment of batches, and the embedding."""
