"""The functions that `mpcd` exports, one module for each job. The commands call them too."""
