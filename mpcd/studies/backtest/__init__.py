"""Run the real cycle against the simulated plant, and compare it with simpler control."""
