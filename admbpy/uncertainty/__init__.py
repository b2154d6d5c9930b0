"""From a minimum to a verdict and standard errors."""
