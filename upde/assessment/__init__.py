"""From a method's solution to a `Fit`: bands, verdicts, the fit test, and what to measure next."""
