# The columns x and W of a file. Option: path.
name: table
