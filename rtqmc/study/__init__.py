"""Studies: estimates on one level or many, comparisons, error budgets, and study files."""
