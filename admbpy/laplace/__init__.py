"""Random effects, integrated out by the Laplace approximation. Only models that have them import this."""
