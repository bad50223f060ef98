"""One forecaster, for the daemon's own forecast and for `mpcd forecast`."""
