"""Smaller errors and sounder intervals for normal parameters: a change of variables, and a control variate."""
