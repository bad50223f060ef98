"""Pumps and valves that others set: their links, the model's controls on them, their switches."""
