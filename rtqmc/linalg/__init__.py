"""Linear algebra on batches of matrices with one pattern, sample axis last. Knows no finite elements."""
