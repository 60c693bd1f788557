"""What an instrument does to a state: observation operators and noise models."""
