"""What follows from a solution: error bars, profiles, marginal likelihoods and derivatives."""
