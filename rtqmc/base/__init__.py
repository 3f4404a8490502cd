"""What every room shares: errors, input checks, text files and array types."""
