"""The inner solve: min ‖Mx − d‖ with M = [A(y); λL], to the paper's ratio test or directly."""
