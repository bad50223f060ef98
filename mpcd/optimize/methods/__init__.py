"""ADMM, the centralized method, and the search among local optima."""
