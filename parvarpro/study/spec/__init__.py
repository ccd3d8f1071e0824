"""What a study asks for: its file, its sweep, its cases, and the problems that they stand for."""
