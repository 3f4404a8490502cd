"""Samples a posterior whose prior is standard normal and whose data have normal noise."""
