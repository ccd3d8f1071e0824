"""What is asked of a solution: its verdict, restarts, deviations and profiles. All of it calls the loop from above."""
