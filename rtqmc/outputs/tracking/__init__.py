"""Particles in a conservative flux, followed exactly from cell to cell, for all samples of a batch at once."""
