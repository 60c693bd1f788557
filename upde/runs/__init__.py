"""Run folders: what a fit leaves on disk, and how it is opened and resumed."""
