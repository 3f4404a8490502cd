"""Rare events: find the likeliest ways for one to happen, and aim the samples at them."""
