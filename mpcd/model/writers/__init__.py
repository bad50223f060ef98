"""Files that are written from a model: a plan as an INP file, and a first site file."""
