"""What a fit has to find, laid out as flat vectors."""
