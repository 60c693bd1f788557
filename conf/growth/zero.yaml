# No growth.
name: zero
