"""What each zone will draw: forecasts, their errors, and the course of demand within a step."""
