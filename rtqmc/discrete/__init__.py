"""A problem on a scheme's spaces: its assembled forms, loads, links and mass balance."""
