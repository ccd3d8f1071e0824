"""Vectors of which each rank holds a part: their layout, the operators on them, and small dense algebra."""
