"""The paper's model: families, links, the unknowns, and the changes of them that leave every mean alone."""
