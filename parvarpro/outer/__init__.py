"""The one outer loop, which only minimizes, with a small package for each kind of its parts."""
