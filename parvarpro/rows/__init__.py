"""Many small fits, one for each row of an array: stepped together where that is safe, and else one by one."""
