"""`method=multistart`: each start trains its own modules from its own random weights."""
