"""The only code that knows AnnData slots: it chooses the matrix, builds the design and stores results."""
