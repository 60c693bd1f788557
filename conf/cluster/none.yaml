# Run on this machine.
name: none
