# sin(2nx) |sin(2nx)|^2m. Parameters: m = 2, n = 2.
name: mount
