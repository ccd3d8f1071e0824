"""Telling which columns of a table are its axis, its signal and its errors."""
