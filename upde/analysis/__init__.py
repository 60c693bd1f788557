"""What a model does: its steady states, their stability and branches, and its evolution in time."""
