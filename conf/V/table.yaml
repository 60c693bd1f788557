# The columns x and V of a file. Option: path.
name: table
