"""A(y), its derivatives and L, acting on vectors of which each rank holds a part."""
