"""The command line. `main` parses the arguments, runs one command and returns its exit status."""
