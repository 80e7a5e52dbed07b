"""Tables, a scorecard and plots, from stored results alone."""
