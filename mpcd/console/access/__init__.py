"""Who may read the console, and who may act through it."""
