"""What measurements change in a plan: the model, the margins, and the range already used."""
