"""What a run gives: immutable estimates that print, save and load."""
