"""The one outer loop, with a small package for each kind of its parts. It knows operators, never an application."""
