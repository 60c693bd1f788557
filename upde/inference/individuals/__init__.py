"""Prepare the fit of positions or tracks: how far the individuals feel each other, and how much their data say."""
