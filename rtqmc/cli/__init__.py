"""The command line: arguments in, exit status out, one module for each command."""
