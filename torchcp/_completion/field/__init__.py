"""The dense residual model: a Gaussian field that is correlated along every mode."""
