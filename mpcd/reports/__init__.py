"""What the terminal and the console say about the run log. Nothing here writes to it."""
