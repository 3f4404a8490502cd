"""The error that comes from the mesh: its estimate in a run, its bounds, the error budget, and adaptation."""
