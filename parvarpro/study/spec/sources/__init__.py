"""The kinds of problem that `[problem]` can describe."""
