"""How far to trust the fit: the fit test, verdicts, cautions, remedies, and the evidence."""
