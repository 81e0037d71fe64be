"""Random effects: their design, its Cholesky factor, and the marginal likelihood."""
