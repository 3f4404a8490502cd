"""Figures, VTU files and output folders."""
