"""The solve for x under total variation, at one y, by splitting."""
