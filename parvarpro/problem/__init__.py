"""How a problem is described, and how one rank holds it."""
