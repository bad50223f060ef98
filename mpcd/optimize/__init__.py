"""The optimiser: a problem and a start go in, and controls come out."""
