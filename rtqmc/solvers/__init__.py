"""Strategies that solve a discretization for a batch of samples. They know no scheme by name.

Here and in the folders around it, arrays have the cell axis first and the sample axis, of length B, last.
"""
