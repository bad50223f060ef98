"""What measurements teach: demand, the model's errors, bad sensors and events. No I/O."""
