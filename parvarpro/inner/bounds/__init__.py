"""The inner problem with bounds on x."""
