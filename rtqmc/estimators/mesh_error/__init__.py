"""The error from the mesh: its estimate in a run, its bounds, the paired runs of a budget, and adaptation."""
