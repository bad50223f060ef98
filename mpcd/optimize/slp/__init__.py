"""Sequential linear programming over the whole horizon."""
