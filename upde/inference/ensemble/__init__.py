"""Train the members of an ensemble in chunks, in this process or in others."""
