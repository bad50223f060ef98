"""Learning from loggers and meters: demand, forecast error, bad sensors and events."""
