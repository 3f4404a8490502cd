"""A problem on a scheme's spaces: its assembled forms, loads, exchanges and mass balance."""
