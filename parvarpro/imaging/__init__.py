"""All about blurs. The solver meets them only as operators and models."""
