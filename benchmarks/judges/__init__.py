"""Programs that judge mpcd from outside. They import none of it, and `make lint` checks that."""
