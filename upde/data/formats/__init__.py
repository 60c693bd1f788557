"""From bytes and arrays to tables. What the columns mean is left to the layouts."""
