"""What every subpackage shares: errors, checks on input, files, memory limits and array types."""
