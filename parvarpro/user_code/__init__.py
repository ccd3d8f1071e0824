"""Users' own Python files: loading their functions, and noticing which modules a study has run."""
