"""A folder for each question: its settings, run, result and plot."""
