"""What the model has always had wrong: resistances, heads and levels."""
