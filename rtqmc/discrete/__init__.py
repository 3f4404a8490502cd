"""A problem on a scheme's spaces: its assembled forms, loads and boundary data, none of which depend on y."""
