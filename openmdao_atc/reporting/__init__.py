"""What the user sees of a run: progress lines, recordings, history and reports."""
