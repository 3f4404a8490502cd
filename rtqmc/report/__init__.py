"""The HTML report and its pictures, VTU files, and output folders."""
