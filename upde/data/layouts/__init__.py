"""From tables to profiles."""
