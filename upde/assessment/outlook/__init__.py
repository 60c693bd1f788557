"""What comes next: forecasts, and the measurements that would help most."""
