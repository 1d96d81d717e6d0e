"""From a start to an optimum: stages, solvers, and the estimates of dispersion, penalty and rank."""
