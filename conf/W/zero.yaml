# No interaction.
name: zero
