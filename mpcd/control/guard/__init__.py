"""Override control: raise the pressure when a logger is low, whatever the planner does."""
