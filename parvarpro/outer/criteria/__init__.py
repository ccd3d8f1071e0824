"""What y minimizes."""
