"""Weak forms on scikit-fem elements, turned into operators on batches of samples.

Inside this package arrays have the cell axis first and the sample axis last.
"""
