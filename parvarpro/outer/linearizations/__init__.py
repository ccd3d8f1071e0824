"""The ways from a fit to Gauss-Newton's model in y."""
