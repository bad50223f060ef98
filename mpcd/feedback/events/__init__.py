"""What has changed in the field: a probability for each fault, and for none."""
