"""What the fit says: its functions and numbers with their bands, the interaction, and contrasts between conditions."""
