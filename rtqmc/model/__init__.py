"""The map from parameters to solutions, the plan by which it is computed, and its public faces."""
