"""Read-only pages, API and metrics over the run log."""
